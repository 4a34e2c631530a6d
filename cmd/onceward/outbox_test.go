package main

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestAMessageThatIsRetriedForEverIsSeenAndParked(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		db.Core().Advance(-time.Hour) // the command has a clock of its own
		brokenshop.Retry(t, db, onceward.Unavailable(errors.New("down\x1b[2J")), onceward.Message{ID: "m", Topic: "t", Key: "k", Payload: []byte("body")})
		brokenshop.Enqueue(t, db, onceward.Message{Topic: "t", Key: "k"})
		brokenshop.Delay(t, db, 24*time.Hour, onceward.Message{ID: "later", Topic: "t"})

		status, _ := o.exits(exitAttention, "status", "--check")
		assert.Contains(t, status, "The oldest message being retried is 1h")
		o.run("status", "--check", "--max-retry-age", "1d")
		assert.Regexp(t, `\nm +t +k +1h\S+ +0 +\S+ \S+ +1 +yes +down\\x1b\[2J\n$`, o.run("outbox", "list"))
		assert.Regexp(t, `DUE\nlater +t .*\n$`, o.run("outbox", "list", "--delayed"))
		assert.Regexp(t, `(?s)Behind it +1\n.*down\\x1b.*body`, o.run("outbox", "show", "m"))
		assert.Equal(t, "delayed", decode[waitingView](o, "outbox", "show", "later").State)
		assert.Regexp(t, `(?s)retrying for 1h.*\n  onceward outbox park m\n`, o.run("trace", "m"))

		assert.Equal(t, "Parked 2 messages.\n", o.run("outbox", "park", "m", "later"))
		o.exits(exitNotFound, "outbox", "park", "m")
		assert.Equal(t, []string{":m", ":later"}, parked(o))
		o.run("dead", "discard", "--all", "--yes")
		o.run("status", "--check")
	})
}

func TestASagaThatIsRetriedForEverIsSeenAndParked(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		db.Core().Advance(-time.Hour)
		id := brokenshop.RetrySaga(t, db, "k", "the bank is closed")

		status, _ := o.exits(exitAttention, "status", "--check")
		assert.Contains(t, status, "A saga has been retried for 1h")
		assert.Regexp(t, `running +send .* 1h\S+ +the bank is closed\n$`, o.run("saga", "list", "--retrying"))
		assert.Equal(t, "No sagas.\n", o.run("saga", "list", "--retrying", "--kind", "other"))
		assert.Regexp(t, `Retrying +for 1h\S+, since `, o.run("saga", "show", id))
		assert.Contains(t, o.run("trace", "k"), "\n  onceward saga park "+id)

		assert.Equal(t, "Parked 1 saga.\n", o.run("saga", "park", id))
		o.exits(exitRefused, "saga", "park", id)
		assert.Equal(t, "No sagas.\n", o.run("saga", "list", "--retrying"))
		o.run("saga", "resume", id)
		o.run("status", "--check")
	})
}
