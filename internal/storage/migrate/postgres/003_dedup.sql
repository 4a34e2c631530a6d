-- What each consumer group knows of each message. The id leads the key, so
-- that a message can be traced without knowing its groups. due_at is when a
-- retry may start or a lease ends. A parked mark has no expiry.
CREATE TABLE {dedup_marks} (
    marked_at      timestamptz NOT NULL,
    due_at         timestamptz,
    expires_at     timestamptz,
    attempts       integer NOT NULL,
    id             text COLLATE "C" NOT NULL,
    consumer_group text COLLATE "C" NOT NULL,
    state          text NOT NULL, -- running, retrying, done, parked or discarded
    topic          text COLLATE "C" NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    owner          text NOT NULL DEFAULT '',
    error          text NOT NULL DEFAULT '',
    PRIMARY KEY (id, consumer_group)
);

CREATE INDEX onceward_dedup_marks_expiry ON {dedup_marks} (expires_at);

CREATE INDEX onceward_dedup_marks_correlation ON {dedup_marks} (correlation_id) WHERE correlation_id <> '';

-- The messages behind parked marks. due_at is set while one is being replayed.
-- retention is how many microseconds the mark outlives a discarded message.
CREATE TABLE {dedup_parked} (
    seq            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    due_at         timestamptz,
    retention      bigint NOT NULL,
    id             text COLLATE "C" NOT NULL,
    consumer_group text COLLATE "C" NOT NULL,
    head           bytea NOT NULL,
    payload        bytea NOT NULL,
    UNIQUE (id, consumer_group)
);

CREATE INDEX onceward_dedup_parked_group ON {dedup_parked} (consumer_group, seq);

CREATE INDEX onceward_dedup_parked_due ON {dedup_parked} (consumer_group, due_at, seq) WHERE due_at IS NOT NULL;
