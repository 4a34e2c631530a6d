// Package exampledb gives godoc examples a database, so that each shows only
// its own subject.
package exampledb

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"sync"

	_ "modernc.org/sqlite" // the embedded store

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

// Open returns a migrated SQLite database that has also run the given
// statements, and a function that removes it.
func Open(statements ...string) (db *store.DB[*sql.Tx], remove func()) {
	return OpenWith(store.Config{}, statements...)
}

// OpenWith is Open with settings.
func OpenWith(cfg store.Config, statements ...string) (db *store.DB[*sql.Tx], remove func()) {
	dir, err := os.MkdirTemp("", "onceward")
	Check(err)
	pool, err := sql.Open("sqlite", sqlstore.SQLiteDSN(filepath.Join(dir, "example.db")))
	Check(err)
	db, err = sqlstore.SQLite(pool, cfg)
	Check(err)
	Check(db.Migrate(context.Background()))
	for _, s := range statements {
		_, err := pool.Exec(s)
		Check(err)
	}
	return db, func() {
		Check(pool.Close())
		Check(os.RemoveAll(dir))
	}
}

// Start runs background parts until the returned function is called.
func Start(parts ...func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, run := range parts {
		running.Go(func() { Check(run(ctx)) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// Relay enqueues m, and runs a relay until it has been handed to a publisher.
func Relay(db *store.DB[*sql.Tx], to onceward.Publisher, m onceward.Message) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) error { return outbox.New(db).Enqueue(ctx, tx, m) }))
	relay, err := outbox.NewRelay(db, onceward.Handler(func(ctx context.Context, m onceward.Message) error {
		defer stop()
		return to.Publish(ctx, m)
	}), outbox.RelayConfig{})
	Check(err)
	Check(relay.Run(ctx))
}

// Check panics on an error.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}
