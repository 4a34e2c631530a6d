-- One row for each instance, of either kind. A checkpoint between two steps
-- changes no indexed column.
--
-- due_at is when a worker should next take it up: the end of its owner's lease,
-- or of a wait. version rises with each checkpoint and each change of owner.
-- plan is the names of the steps that it started with, between spaces, and is
-- empty for a message-driven saga. doubt says that an earlier try of this step
-- may have taken effect. latest is false once another instance has its key.
-- retention is how many microseconds a process outlives an operator's cancel.
CREATE TABLE {sagas} (
    created_at     INTEGER NOT NULL,
    updated_at     INTEGER NOT NULL,
    due_at         INTEGER,
    expires_at     INTEGER,
    version        INTEGER NOT NULL DEFAULT 0,
    retention      INTEGER NOT NULL DEFAULT 0,
    attempts       INTEGER NOT NULL DEFAULT 0,
    latest         INTEGER NOT NULL DEFAULT true,
    doubt          INTEGER NOT NULL DEFAULT false,
    no_return      INTEGER NOT NULL DEFAULT false,
    cancelled      INTEGER NOT NULL DEFAULT false,
    id             TEXT PRIMARY KEY,
    kind           TEXT NOT NULL,
    key            TEXT NOT NULL,
    status         TEXT NOT NULL,
    owner          TEXT NOT NULL,
    plan           TEXT NOT NULL,
    step           TEXT NOT NULL,
    failed_step    TEXT NOT NULL DEFAULT '',
    error          TEXT NOT NULL DEFAULT '',
    correlation_id TEXT NOT NULL,
    failure        BLOB NOT NULL DEFAULT x'',
    fingerprint    BLOB NOT NULL,
    envelope       BLOB NOT NULL,
    state          BLOB NOT NULL
) STRICT;

CREATE UNIQUE INDEX onceward_sagas_key ON {sagas} (key, kind) WHERE latest;

CREATE INDEX onceward_sagas_former_key ON {sagas} (key) WHERE NOT latest;

CREATE INDEX onceward_sagas_due ON {sagas} (kind, due_at) WHERE due_at IS NOT NULL;

CREATE INDEX onceward_sagas_expiry ON {sagas} (expires_at) WHERE expires_at IS NOT NULL;

CREATE INDEX onceward_sagas_status ON {sagas} (status, kind, id);

CREATE INDEX onceward_sagas_correlation ON {sagas} (correlation_id);

-- What happened to each instance. step is a step's name or a message's topic,
-- and took is in microseconds. Only a message's event has a correlation id.
CREATE TABLE {saga_history} (
    seq            INTEGER PRIMARY KEY,
    at             INTEGER NOT NULL,
    took           INTEGER NOT NULL DEFAULT 0,
    saga_id        TEXT NOT NULL,
    event          TEXT NOT NULL,
    step           TEXT NOT NULL,
    error          TEXT NOT NULL DEFAULT '',
    message_id     TEXT NOT NULL DEFAULT '',
    correlation_id TEXT NOT NULL DEFAULT ''
) STRICT;

CREATE INDEX onceward_saga_history_saga ON {saga_history} (saga_id, seq);

-- On one line, since a semicolon at the end of a line ends a statement.
CREATE TRIGGER onceward_sagas_pruned AFTER DELETE ON {sagas} BEGIN DELETE FROM {saga_history} WHERE saga_id = old.id; END;

CREATE INDEX onceward_saga_history_correlation ON {saga_history} (correlation_id) WHERE correlation_id <> '';

-- Time-outs that have not fired. They outlive their instance, for the not-found
-- hook. due_at moves while one is being handled or retried, and fires_at does not.
CREATE TABLE {saga_timeouts} (
    fires_at       INTEGER NOT NULL,
    due_at         INTEGER NOT NULL,
    id             TEXT PRIMARY KEY,
    saga_id        TEXT NOT NULL,
    kind           TEXT NOT NULL,
    key            TEXT NOT NULL,
    name           TEXT NOT NULL,
    owner          TEXT NOT NULL DEFAULT '',
    correlation_id TEXT NOT NULL,
    envelope       BLOB NOT NULL,
    payload        BLOB NOT NULL
) STRICT;

CREATE INDEX onceward_saga_timeouts_due ON {saga_timeouts} (kind, due_at);

CREATE INDEX onceward_saga_timeouts_saga ON {saga_timeouts} (saga_id);
