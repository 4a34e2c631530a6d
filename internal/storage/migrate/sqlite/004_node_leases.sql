-- One row for each Snowflake node id. high_water is the last Unix millisecond
-- in which the node may have made an id. It outlives every lease, so rows are
-- never deleted.
CREATE TABLE {node_leases} (
    node       INTEGER PRIMARY KEY,
    owner      TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    high_water INTEGER NOT NULL
) STRICT;

WITH RECURSIVE nodes (node) AS (SELECT 0 UNION ALL SELECT node + 1 FROM nodes WHERE node < 1023)
INSERT INTO {node_leases} (node, owner, expires_at, high_water)
SELECT node, '', {time 0}, 0 FROM nodes;
