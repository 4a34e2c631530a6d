-- Messages waiting for their first try. AUTOINCREMENT keeps a delivered
-- message's seq from being used again.
CREATE TABLE {outbox} (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    created_at     INTEGER NOT NULL,
    shard          INTEGER NOT NULL,
    id             TEXT NOT NULL,
    topic          TEXT NOT NULL,
    key            TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    envelope       BLOB NOT NULL,
    payload        BLOB NOT NULL
) STRICT;

-- Messages that wait for a time or for an operator. seq is the one that the
-- message had in the outbox. A row that blocks holds back its key. outage says
-- that the last try found the destination down.
CREATE TABLE {outbox_held} (
    seq            INTEGER PRIMARY KEY,
    created_at     INTEGER NOT NULL,
    shard          INTEGER NOT NULL,
    id             TEXT NOT NULL,
    topic          TEXT NOT NULL,
    key            TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    envelope       BLOB NOT NULL,
    payload        BLOB NOT NULL,
    state          TEXT NOT NULL CHECK (state IN ('delayed', 'retrying', 'parked', 'discarded')),
    blocks         INTEGER NOT NULL DEFAULT 0,
    outage         INTEGER NOT NULL DEFAULT 0,
    attempts       INTEGER NOT NULL DEFAULT 0,
    error          TEXT NOT NULL DEFAULT '',
    failed_at      INTEGER,
    due_at         INTEGER
) STRICT;

CREATE INDEX onceward_outbox_held_due ON {outbox_held} (outage, due_at, seq) WHERE due_at IS NOT NULL;

CREATE INDEX onceward_outbox_held_key ON {outbox_held} (key) WHERE blocks;

CREATE INDEX onceward_outbox_held_id ON {outbox_held} (id);

CREATE INDEX onceward_outbox_held_parked ON {outbox_held} (seq) WHERE state = 'parked';

CREATE INDEX onceward_outbox_held_retrying ON {outbox_held} (seq) WHERE state = 'retrying';

CREATE INDEX onceward_outbox_held_correlation ON {outbox_held} (correlation_id);

-- The live relays. Bit n of shards says that this relay alone reads shard n.
-- turn rises with each change of shards, so that a delayed change cannot land.
CREATE TABLE {outbox_relays} (
    owner      TEXT PRIMARY KEY,
    shards     INTEGER NOT NULL,
    turn       INTEGER NOT NULL DEFAULT 0,
    expires_at INTEGER NOT NULL
) STRICT;
