// Package drivers tests transactions and blame on every driver that the library
// knows: pgx, its database/sql adapter, lib/pq, bun's pgdriver, modernc.org/sqlite
// and mattn/go-sqlite3.
package drivers
