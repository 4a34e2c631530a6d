-- One row for each action that a participant has heard of, under the action's
-- key. state is done, refused or undone, and is open only inside a transaction.
-- answer is the action's result, or the cause of its refusal.
CREATE TABLE {barriers} (
    created_at     timestamptz NOT NULL,
    expires_at     timestamptz NOT NULL,
    participant    text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    state          text NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    answer         bytea NOT NULL DEFAULT '',
    PRIMARY KEY (participant, key)
);

CREATE INDEX onceward_barriers_expiry ON {barriers} (expires_at);

CREATE INDEX onceward_barriers_correlation ON {barriers} (correlation_id) WHERE correlation_id <> '';
