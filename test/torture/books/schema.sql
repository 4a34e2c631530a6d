CREATE TABLE accounts (id integer PRIMARY KEY, balance bigint NOT NULL, version bigint NOT NULL DEFAULT 0);

INSERT INTO accounts
SELECT n + kind, CASE kind WHEN 0 THEN 1000000 ELSE 0 END FROM generate_series(1, 500) n, unnest(ARRAY[0, 1000, 2000]) kind;

CREATE TABLE steps (request text NOT NULL, step text NOT NULL, id bigint NOT NULL);

-- Each entry as it was committed, and as a consumer applied it.
CREATE TABLE posted (account integer NOT NULL, version bigint NOT NULL, cents bigint NOT NULL);

CREATE TABLE statements (LIKE posted);

-- Not the ledger's: it lets the rig send each batch of chores once.
CREATE TABLE chores_sent (first text PRIMARY KEY);
