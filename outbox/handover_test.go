package outbox_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

func awaitLogged(t *testing.T, logged warnings, text string) (line string) {
	t.Helper()
	for !strings.Contains(line, text) {
		line = testdb.Receive(t, logged)
	}
	return line
}

func TestAHalfBrokenRelay(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "hands over past calls that hang, and neither repeats nor overtakes them", test: func(t *testing.T, db *testdb.DB) {
			slow := newStall()
			var failed atomic.Bool
			got := newSink(func(ctx context.Context, m onceward.Message) error {
				if err := slow.decide(ctx, m); err != nil || m.Key != "fails" || failed.Swap(true) {
					return err
				}
				return errRejected
			})
			sent := spread("slow", 128, 128)
			for i := range sent {
				sent[i].Topic = "slow"
			}
			sent = append(sent, about("slow", "f1", "fails"), about("t", "f2", "fails"))
			enqueue(t, db, sent...)
			cfg := untimed
			cfg.Backoff = quickly
			startRelay(t, db, got, cfg)
			slow.await(t, 129)

			startRelay(t, db.Reopen(t, quiet), got, cfg)
			even := int64(0x5555555555555555)
			db.AwaitInt(t, 2, `SELECT count(*) FROM {outbox_relays} WHERE shards IN ($1, $2)`, even, ^even)
			behind, free := spread("slow", 128, 128), spread("free", 128, 128)
			for i := range behind {
				behind[i].ID += " again"
			}
			enqueue(t, db, append(behind, free...)...)
			require.Equal(t, firstByKey(free), firstByKey(got.await(t, len(free))))

			close(slow.opened)
			awaitEmpty(t, db)
			sent = append(append(sent, behind...), free...)
			assert.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))
			assert.Len(t, got.await(t, 0), len(sent))
		}},
		{name: "holds a call that was set aside for a lease at a time, in case it dies", test: func(t *testing.T, db *testdb.DB) {
			slow, cfg := newStall(), untimed
			cfg.PublishTimeout = 1000 * time.Hour
			enqueue(t, db, about("slow", "0", ""), about("slow", "1", ""))
			db.Exec(t, `UPDATE {outbox} SET shard = seq`) // one of them is the newcomer's
			startRelay(t, db, newSink(slow.decide), cfg)
			slow.await(t, 2)
			startRelay(t, db.Reopen(t, quiet), newSink(nil), cfg)
			const forALease = `SELECT count(*) FROM {outbox_held} WHERE due_at BETWEEN {after 3000000000} AND {after 3600000000}`
			db.AwaitInt(t, 1, forALease)
			db.Exec(t, `UPDATE {outbox_held} SET due_at = {after 600000000}`)
			db.AwaitInt(t, 1, forALease)
		}},
		{name: "hands over as it stops, without waiting for a call that hangs", test: func(t *testing.T, db *testdb.DB) {
			slow, cfg := newStall(), untimed
			cfg.ShutdownTimeout = time.Hour
			got := newSink(slow.decide)
			sent := spread("m", 64, 64)
			sent[0].Topic, sent[1].Topic = "slow", "slow"
			enqueue(t, db, sent[:2]...)
			db.Exec(t, `UPDATE {outbox} SET key = '', shard = seq`) // one stays with the first relay
			sent = sent[2:]
			relay, err := outbox.NewRelay(db.Store, got, cfg)
			require.NoError(t, err)
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			stopped := make(chan error, 1)
			go func() { stopped <- relay.Run(ctx) }()
			slow.await(t, 2)
			startRelay(t, db.Reopen(t, quiet), got, untimed)
			db.AwaitInt(t, 2, `SELECT count(*) FROM {outbox_relays} WHERE shards <> 0`)

			stop()
			enqueue(t, db, sent...)
			db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_relays} WHERE shards = -1`)
			got.await(t, len(sent))
			close(slow.opened)
			require.NoError(t, testdb.Receive(t, stopped))
			assert.EqualValues(t, 2, slow.calls.Load())
		}},
		{name: "leaves its share to one that can reach the destination, and returns when that stops", test: func(t *testing.T, db *testdb.DB) {
			var reconnected atomic.Bool
			got := newSink(nil)
			cfg := untimed
			cfg.Backoff = onceward.Backoff{Initial: 100 * time.Millisecond}
			startRelay(t, db.Reopen(t, quiet), onceward.Handler(func(ctx context.Context, m onceward.Message) error {
				if !reconnected.Load() {
					return onceward.Unavailable(errRejected)
				}
				return got.Publish(ctx, m)
			}), cfg)
			stop := startRelay(t, db, got, cfg)
			db.AwaitInt(t, 2, `SELECT count(*) FROM {outbox_relays} WHERE shards <> 0`)
			sent := spread("m", 200, 50)
			enqueue(t, db, sent...)
			require.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))

			reconnected.Store(true)
			healthy := testdb.Column[string](t, db, `SELECT owner FROM {outbox_relays} WHERE shards = -1`)
			stop()
			for _, owner := range healthy { // if it had no time to, it left its row to expire
				db.Exec(t, `DELETE FROM {outbox_relays} WHERE owner = $1`, owner)
			}
			enqueue(t, db, spread("later", 100, 100)...)
			awaitEmpty(t, db)
		}},
		{name: "names a publisher that ignores its context, and abandons it", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			logged, release := make(warnings, 16), make(chan struct{})
			defer close(release)
			got := newSink(func(_ context.Context, m onceward.Message) error {
				if m.ID == "deaf" {
					<-release
				}
				return nil
			})
			enqueue(t, db, message("deaf", "k"), message("behind", "k"))
			stop := startRelay(t, db.Reopen(t, logged.config()), got, outbox.RelayConfig{PublishTimeout: time.Millisecond, ShutdownTimeout: time.Millisecond})
			assert.Contains(t, awaitLogged(t, logged, "has not returned"), "message_id=deaf")
			enqueue(t, db, message("other", "other"))
			assert.Equal(t, []string{"other"}, idsOf(got.await(t, 1)))
			stop()
			awaitLogged(t, logged, "abandoned")
			assert.Equal(t, 2, db.Int(t, `SELECT count(*) FROM {outbox} WHERE key = 'k'`))
		}},
		{name: "delivers on a machine that is too slow for its lease", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got, sent := newSink(nil), spread("m", 40, 4)
			enqueue(t, db, sent...)
			startRelay(t, db.Reopen(t, quiet), got, outbox.RelayConfig{LeaseTime: time.Millisecond})
			awaitEmpty(t, db)
			assert.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))
		}},
		{name: "writes smaller batches when the database cannot finish large ones", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			db.Exec(t, `CREATE FUNCTION {slow}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
				IF (SELECT count(*) FROM added) > 40 THEN RAISE 'too slow' USING ERRCODE = 'query_canceled'; END IF; RETURN NULL; END $$`)
			db.Exec(t, `CREATE TRIGGER slow AFTER INSERT ON {outbox_held} REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION {slow}()`)
			flood(t, db, "t", "k", 200)
			startRelay(t, db.Reopen(t, quiet), newSink(func(context.Context, onceward.Message) error { return onceward.Permanent(errRejected) }), untimed)
			awaitParked(t, db, 200)
		}},
	})
}
