-- One row for each instance, of either kind. A checkpoint between two steps
-- changes no indexed column, and the fill factor leaves room for it on its page.
--
-- due_at is when a worker should next take it up: the end of its owner's lease,
-- or of a wait. version rises with each checkpoint and each change of owner.
-- plan is the names of the steps that it started with, between spaces, and is
-- empty for a message-driven saga. doubt says that an earlier try of this step
-- may have taken effect. latest is false once another instance has its key.
-- retention is how many microseconds a process outlives an operator's cancel.
CREATE TABLE {sagas} (
    created_at     timestamptz NOT NULL,
    updated_at     timestamptz NOT NULL,
    due_at         timestamptz,
    expires_at     timestamptz,
    version        bigint NOT NULL DEFAULT 0,
    retention      bigint NOT NULL DEFAULT 0,
    attempts       integer NOT NULL DEFAULT 0,
    latest         boolean NOT NULL DEFAULT true,
    doubt          boolean NOT NULL DEFAULT false,
    no_return      boolean NOT NULL DEFAULT false,
    cancelled      boolean NOT NULL DEFAULT false,
    id             text COLLATE "C" PRIMARY KEY,
    kind           text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    status         text COLLATE "C" NOT NULL,
    owner          text COLLATE "C" NOT NULL,
    plan           text NOT NULL,
    step           text NOT NULL,
    failed_step    text NOT NULL DEFAULT '',
    error          text NOT NULL DEFAULT '',
    correlation_id text COLLATE "C" NOT NULL,
    failure        bytea NOT NULL DEFAULT '',
    fingerprint    bytea NOT NULL,
    envelope       bytea NOT NULL,
    state          bytea NOT NULL
) WITH (fillfactor = 70);

CREATE UNIQUE INDEX onceward_sagas_key ON {sagas} (key, kind) WHERE latest;

CREATE INDEX onceward_sagas_former_key ON {sagas} (key) WHERE NOT latest;

CREATE INDEX onceward_sagas_due ON {sagas} (kind, due_at) WHERE due_at IS NOT NULL;

CREATE INDEX onceward_sagas_expiry ON {sagas} (expires_at) WHERE expires_at IS NOT NULL;

CREATE INDEX onceward_sagas_status ON {sagas} (status, kind, id);

CREATE INDEX onceward_sagas_correlation ON {sagas} (correlation_id);

-- What happened to each instance. step is a step's name or a message's topic,
-- and took is in microseconds. Only a message's event has a correlation id.
CREATE TABLE {saga_history} (
    seq            bigint GENERATED ALWAYS AS IDENTITY,
    at             timestamptz NOT NULL,
    took           bigint NOT NULL DEFAULT 0,
    saga_id        text COLLATE "C" NOT NULL,
    event          text NOT NULL,
    step           text NOT NULL,
    error          text NOT NULL DEFAULT '',
    message_id     text COLLATE "C" NOT NULL DEFAULT '',
    correlation_id text COLLATE "C" NOT NULL DEFAULT '',
    PRIMARY KEY (saga_id, seq)
);

CREATE INDEX onceward_saga_history_correlation ON {saga_history} (correlation_id) WHERE correlation_id <> '';

-- Time-outs that have not fired. They outlive their instance, for the not-found
-- hook. due_at moves while one is being handled or retried, and fires_at does not.
CREATE TABLE {saga_timeouts} (
    fires_at       timestamptz NOT NULL,
    due_at         timestamptz NOT NULL,
    id             text COLLATE "C" PRIMARY KEY,
    saga_id        text COLLATE "C" NOT NULL,
    kind           text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    name           text NOT NULL,
    owner          text COLLATE "C" NOT NULL DEFAULT '',
    correlation_id text COLLATE "C" NOT NULL,
    envelope       bytea NOT NULL,
    payload        bytea NOT NULL
);

CREATE INDEX onceward_saga_timeouts_due ON {saga_timeouts} (kind, due_at);

CREATE INDEX onceward_saga_timeouts_saga ON {saga_timeouts} (saga_id);
