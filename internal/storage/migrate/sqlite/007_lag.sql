-- When each message was published, in the row whose group is empty, and when
-- each consumer group processed it. Only observe/lag writes here. took is the
-- microseconds of the successful try, and error is that of the last failed one.
CREATE TABLE {lag} (
    created_at     INTEGER NOT NULL,
    done_at        INTEGER,
    failed_at      INTEGER,
    took           INTEGER NOT NULL,
    id             TEXT NOT NULL,
    consumer_group TEXT NOT NULL,
    topic          TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    error          TEXT NOT NULL,
    PRIMARY KEY (id, consumer_group)
);

CREATE INDEX onceward_lag_created ON {lag} (created_at);

CREATE INDEX onceward_lag_correlation ON {lag} (correlation_id) WHERE consumer_group = '';
