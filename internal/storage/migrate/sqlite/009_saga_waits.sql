-- compatible_from 7
--
-- Signals that were accepted. state is kept, used or unused, and only a kept one
-- has a payload. n is its place among the saga's signals of that name. id is the
-- sender's name for it, and message_id the library's.
CREATE TABLE {saga_signals} (
    sent_at        INTEGER NOT NULL,
    n              INTEGER NOT NULL,
    saga_id        TEXT NOT NULL,
    name           TEXT NOT NULL,
    id             TEXT NOT NULL,
    message_id     TEXT NOT NULL,
    key            TEXT NOT NULL,
    state          TEXT NOT NULL DEFAULT 'kept',
    correlation_id TEXT NOT NULL,
    fingerprint    BLOB NOT NULL,
    envelope       BLOB NOT NULL,
    payload        BLOB NOT NULL,
    PRIMARY KEY (saga_id, name, id)
) STRICT;

CREATE INDEX onceward_saga_signals_correlation ON {saga_signals} (correlation_id) WHERE correlation_id <> '';

-- News for an instance, until a worker has passed it on: a signal, a change in a
-- child, or its parent's order to undo. Whoever has news adds a row here, and so
-- never waits for the instance's lock.
CREATE TABLE {saga_wakes} (
    seq     INTEGER PRIMARY KEY,
    due_at  INTEGER NOT NULL,
    undo    INTEGER NOT NULL DEFAULT 0,
    kind    TEXT NOT NULL,
    saga_id TEXT NOT NULL
) STRICT;

CREATE INDEX onceward_saga_wakes_due ON {saga_wakes} (kind, due_at);

-- The children and branches of each step. root_id is their furthest ancestor.
CREATE TABLE {saga_children} (
    root_id   TEXT NOT NULL,
    parent_id TEXT NOT NULL,
    step      TEXT NOT NULL,
    child_id  TEXT NOT NULL,
    PRIMARY KEY (root_id, parent_id, step, child_id)
) STRICT;

-- error is a time-out's last failure, and parking an operator's order to give up on it.
ALTER TABLE {saga_timeouts} ADD COLUMN parking INTEGER NOT NULL DEFAULT 0;

ALTER TABLE {saga_timeouts} ADD COLUMN error TEXT NOT NULL DEFAULT '';

-- flow is JSON, and is empty for an instance that the first release can run. One
-- with a flow has 365,000 days added to its due_at, so that release never finds it
-- due, and a trigger keeps that release from making it due or ending it.
-- wakes counts the news that it has had, and listening says that news makes it due.
ALTER TABLE {sagas} ADD COLUMN waits_since INTEGER;

ALTER TABLE {sagas} ADD COLUMN waits_until INTEGER;

ALTER TABLE {sagas} ADD COLUMN wakes INTEGER NOT NULL DEFAULT 0;

ALTER TABLE {sagas} ADD COLUMN listening INTEGER NOT NULL DEFAULT 0;

ALTER TABLE {sagas} ADD COLUMN parent_id TEXT NOT NULL DEFAULT '';

ALTER TABLE {sagas} ADD COLUMN flow TEXT NOT NULL DEFAULT '';

CREATE TRIGGER onceward_saga_needs_a_newer_release BEFORE UPDATE OF due_at, status ON {sagas}
WHEN new.flow <> '' AND (new.status = 'cancelled' OR new.due_at < 28969000000000000)
BEGIN SELECT RAISE(ABORT, 'this saga needs a newer release of Onceward'); END;

CREATE TRIGGER onceward_sagas_pruned_waits AFTER DELETE ON {sagas}
BEGIN DELETE FROM {saga_signals} WHERE saga_id = old.id AND state <> 'kept'; DELETE FROM {saga_children} WHERE root_id = old.id; END;
