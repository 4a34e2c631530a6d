-- Messages waiting for their first try. Every write of the user's pays for
-- this table, so it has one index.
CREATE TABLE {outbox} (
    seq            bigint GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME {outbox_seq}) PRIMARY KEY,
    created_at     timestamptz NOT NULL,
    shard          integer NOT NULL,
    id             text COLLATE "C" NOT NULL,
    topic          text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    envelope       bytea NOT NULL,
    payload        bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);

-- Messages that wait for a time or for an operator. seq is the one that the
-- message had in the outbox. A row that blocks holds back its key. outage says
-- that the last try found the destination down.
CREATE TABLE {outbox_held} (
    seq            bigint PRIMARY KEY,
    created_at     timestamptz NOT NULL,
    shard          integer NOT NULL,
    id             text COLLATE "C" NOT NULL,
    topic          text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    envelope       bytea NOT NULL,
    payload        bytea NOT NULL,
    state          text NOT NULL CHECK (state IN ('delayed', 'retrying', 'parked', 'discarded')),
    blocks         boolean NOT NULL DEFAULT false,
    outage         boolean NOT NULL DEFAULT false,
    attempts       integer NOT NULL DEFAULT 0,
    error          text NOT NULL DEFAULT '',
    failed_at      timestamptz,
    due_at         timestamptz
);

CREATE INDEX onceward_outbox_held_due ON {outbox_held} (outage, due_at, seq) WHERE due_at IS NOT NULL;

CREATE INDEX onceward_outbox_held_key ON {outbox_held} (key) WHERE blocks;

CREATE INDEX onceward_outbox_held_id ON {outbox_held} (id);

CREATE INDEX onceward_outbox_held_parked ON {outbox_held} (seq) WHERE state = 'parked';

CREATE INDEX onceward_outbox_held_retrying ON {outbox_held} (seq) WHERE state = 'retrying';

CREATE INDEX onceward_outbox_held_correlation ON {outbox_held} (correlation_id);

-- The live relays. Bit n of shards says that this relay alone reads shard n.
-- turn rises with each change of shards, so that a delayed change cannot land.
CREATE TABLE {outbox_relays} (
    owner      text COLLATE "C" PRIMARY KEY,
    shards     bigint NOT NULL,
    turn       bigint NOT NULL DEFAULT 0,
    expires_at timestamptz NOT NULL
);
