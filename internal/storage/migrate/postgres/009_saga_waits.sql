-- compatible_from 7
--
-- Signals that were accepted. state is kept, used or unused, and only a kept one
-- has a payload. n is its place among the saga's signals of that name. id is the
-- sender's name for it, and message_id the library's.
CREATE TABLE {saga_signals} (
    sent_at        timestamptz NOT NULL,
    n              bigint NOT NULL,
    saga_id        text COLLATE "C" NOT NULL,
    name           text COLLATE "C" NOT NULL,
    id             text COLLATE "C" NOT NULL,
    message_id     text COLLATE "C" NOT NULL,
    key            text COLLATE "C" NOT NULL,
    state          text NOT NULL DEFAULT 'kept',
    correlation_id text COLLATE "C" NOT NULL,
    fingerprint    bytea NOT NULL,
    envelope       bytea NOT NULL,
    payload        bytea NOT NULL,
    PRIMARY KEY (saga_id, name, id)
);

CREATE INDEX onceward_saga_signals_correlation ON {saga_signals} (correlation_id) WHERE correlation_id <> '';

-- News for an instance, until a worker has passed it on: a signal, a change in a
-- child, or its parent's order to undo. Whoever has news adds a row here, and so
-- never waits for the instance's lock.
CREATE TABLE {saga_wakes} (
    seq     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    due_at  timestamptz NOT NULL,
    undo    boolean NOT NULL DEFAULT false,
    kind    text COLLATE "C" NOT NULL,
    saga_id text COLLATE "C" NOT NULL
);

CREATE INDEX onceward_saga_wakes_due ON {saga_wakes} (kind, due_at);

-- The children and branches of each step. root_id is their furthest ancestor.
CREATE TABLE {saga_children} (
    root_id   text COLLATE "C" NOT NULL,
    parent_id text COLLATE "C" NOT NULL,
    step      text COLLATE "C" NOT NULL,
    child_id  text COLLATE "C" NOT NULL,
    PRIMARY KEY (root_id, parent_id, step, child_id)
);

-- flow is JSON, and is empty for an instance that the first release can run. One
-- with a flow has 365,000 days added to its due_at, so that release never finds it
-- due, and the constraint keeps that release from making it due or ending it.
-- wakes counts the news that it has had, and listening says that news makes it due.
--
-- None of this reads or rewrites the table.
ALTER TABLE {sagas}
    ADD COLUMN waits_since timestamptz,
    ADD COLUMN waits_until timestamptz,
    ADD COLUMN wakes       bigint NOT NULL DEFAULT 0,
    ADD COLUMN listening   boolean NOT NULL DEFAULT false,
    ADD COLUMN parent_id   text COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN flow        text NOT NULL DEFAULT '',
    ADD CONSTRAINT onceward_saga_needs_a_newer_release
        CHECK (flow = '' OR status <> 'cancelled' AND (due_at IS NULL OR due_at > '2888-01-01 00:00:00+00')) NOT VALID;

-- error is a time-out's last failure, and parking an operator's order to give up on it.
-- This comes last, since a turn locks the two tables in this order.
ALTER TABLE {saga_timeouts}
    ADD COLUMN parking boolean NOT NULL DEFAULT false,
    ADD COLUMN error   text NOT NULL DEFAULT '';
