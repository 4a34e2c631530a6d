package oncewardtest

import (
	"errors"
	"testing"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/store"
)

// Message is a message that was enqueued.
type Message struct {
	_ compat.Keyed

	onceward.Message

	// Delay is what EnqueueAfter was given, and zero for any other message.
	Delay time.Duration
}

// Enqueued returns every message that has been committed to db's outbox, in
// order, whether or not a relay has delivered it since. It leaves out delayed
// messages that were cancelled. db must come from this package.
func Enqueued[Tx any](t testing.TB, db *store.DB[Tx]) []Message {
	t.Helper()
	var all []Message
	ctx, cancel := patient()
	defer cancel()
	err := outboxdb.New(coreOf(t, db)).ReadLog(ctx, func(m onceward.Message, delay time.Duration) {
		all = append(all, Message{Message: m, Delay: delay})
	})
	if errors.Is(err, storage.ErrNotMigrated) {
		err = errors.New("the database was not made by SQLite, Pgx or Postgres of this package")
	}
	must(t, "read what was enqueued", err)
	return all
}
