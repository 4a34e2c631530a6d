-- One row for each idempotency key. The key leads the primary key, so that it
-- finds its records alone. A running row expires with its lock.
CREATE TABLE {idempotency} (
    created_at     timestamptz NOT NULL,
    expires_at     timestamptz NOT NULL,
    key            text COLLATE "C" NOT NULL,
    scope          text COLLATE "C" NOT NULL,
    operation      text COLLATE "C" NOT NULL,
    state          text NOT NULL,
    owner          text COLLATE "C" NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    fingerprint    bytea NOT NULL,
    result         bytea NOT NULL,
    PRIMARY KEY (key, scope, operation)
);

CREATE INDEX onceward_idempotency_expiry ON {idempotency} (expires_at);

CREATE INDEX onceward_idempotency_correlation ON {idempotency} (correlation_id);
