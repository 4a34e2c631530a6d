-- When each message was published, in the row whose group is empty, and when
-- each consumer group processed it. Only observe/lag writes here. took is the
-- microseconds of the successful try, and error is that of the last failed one.
CREATE TABLE {lag} (
    created_at     timestamptz NOT NULL,
    done_at        timestamptz,
    failed_at      timestamptz,
    took           bigint NOT NULL,
    id             text COLLATE "C" NOT NULL,
    consumer_group text COLLATE "C" NOT NULL,
    topic          text COLLATE "C" NOT NULL,
    correlation_id text COLLATE "C" NOT NULL,
    error          text NOT NULL,
    PRIMARY KEY (id, consumer_group)
);

CREATE INDEX onceward_lag_created ON {lag} (created_at);

CREATE INDEX onceward_lag_correlation ON {lag} (correlation_id) WHERE consumer_group = '';
