-- One row for each idempotency key. The key leads the primary key, so that it
-- finds its records alone. A running row expires with its lock.
CREATE TABLE {idempotency} (
    created_at     INTEGER NOT NULL,
    expires_at     INTEGER NOT NULL,
    key            TEXT NOT NULL,
    scope          TEXT NOT NULL,
    operation      TEXT NOT NULL,
    state          TEXT NOT NULL,
    owner          TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    fingerprint    BLOB NOT NULL,
    result         BLOB NOT NULL,
    PRIMARY KEY (key, scope, operation)
) STRICT;

CREATE INDEX onceward_idempotency_expiry ON {idempotency} (expires_at);

CREATE INDEX onceward_idempotency_correlation ON {idempotency} (correlation_id);
