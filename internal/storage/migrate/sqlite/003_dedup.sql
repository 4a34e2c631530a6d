-- What each consumer group knows of each message. The id leads the key, so
-- that a message can be traced without knowing its groups. due_at is when a
-- retry may start or a lease ends. A parked mark has no expiry.
CREATE TABLE {dedup_marks} (
    marked_at      INTEGER NOT NULL,
    due_at         INTEGER,
    expires_at     INTEGER,
    attempts       INTEGER NOT NULL,
    id             TEXT NOT NULL,
    consumer_group TEXT NOT NULL,
    state          TEXT NOT NULL, -- running, retrying, done, parked or discarded
    topic          TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    owner          TEXT NOT NULL DEFAULT '',
    error          TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (id, consumer_group)
) STRICT;

CREATE INDEX onceward_dedup_marks_expiry ON {dedup_marks} (expires_at);

CREATE INDEX onceward_dedup_marks_correlation ON {dedup_marks} (correlation_id) WHERE correlation_id <> '';

-- The messages behind parked marks. due_at is set while one is being replayed.
-- retention is how many microseconds the mark outlives a discarded message.
CREATE TABLE {dedup_parked} (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    due_at         INTEGER,
    retention      INTEGER NOT NULL,
    id             TEXT NOT NULL,
    consumer_group TEXT NOT NULL,
    head           BLOB NOT NULL,
    payload        BLOB NOT NULL,
    UNIQUE (id, consumer_group)
) STRICT;

CREATE INDEX onceward_dedup_parked_group ON {dedup_parked} (consumer_group, seq);

CREATE INDEX onceward_dedup_parked_due ON {dedup_parked} (consumer_group, due_at, seq) WHERE due_at IS NOT NULL;
