-- compatible_from 7
--
-- Work that is being tried after a crash. crashes counts its tries that began
-- and never ended. part is the outbox, a consumer group or a kind of saga.
CREATE TABLE {suspects} (
    expires_at INTEGER NOT NULL,
    crashes    INTEGER NOT NULL,
    part       TEXT NOT NULL,
    id         TEXT NOT NULL,
    PRIMARY KEY (part, id)
) STRICT;
