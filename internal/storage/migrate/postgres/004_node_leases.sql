-- One row for each Snowflake node id. high_water is the last Unix millisecond
-- in which the node may have made an id. It outlives every lease, so rows are
-- never deleted.
CREATE TABLE {node_leases} (
    node       integer PRIMARY KEY,
    owner      text COLLATE "C" NOT NULL,
    expires_at timestamptz NOT NULL,
    high_water bigint NOT NULL
);

INSERT INTO {node_leases} (node, owner, expires_at, high_water)
SELECT node, '', {time 0}, 0 FROM generate_series(0, 1023) AS node;
