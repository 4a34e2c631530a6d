-- One row for each action that a participant has heard of, under the action's
-- key. state is done, refused or undone, and is open only inside a transaction.
-- answer is the action's result, or the cause of its refusal.
CREATE TABLE {barriers} (
    created_at     INTEGER NOT NULL,
    expires_at     INTEGER NOT NULL,
    participant    TEXT NOT NULL,
    key            TEXT NOT NULL,
    state          TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    answer         BLOB NOT NULL DEFAULT x'',
    PRIMARY KEY (participant, key)
) STRICT;

CREATE INDEX onceward_barriers_expiry ON {barriers} (expires_at);

CREATE INDEX onceward_barriers_correlation ON {barriers} (correlation_id) WHERE correlation_id <> '';
