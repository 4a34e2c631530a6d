package outbox_test

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func TestEnqueue(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "bytes and headers arrive unchanged, singly and in a batch", on: testdb.EachSetting, test: func(t *testing.T, db *testdb.DB) {
			sent := []onceward.Message{
				{Payload: []byte{0, 0xff, '\\', '"', 0x80, '\''}},
				{Payload: []byte{}},
				{},
				{Payload: []byte(`{"b":1.0,  "a":[ ],"b":2}`)},
				{Payload: bytes.Repeat([]byte{7}, 20_000)},
				{Headers: map[string]string{"a": "", "b\"\\": "\x00\xff", "名": "值"}},
				{Topic: `'); DROP TABLE {outbox}; -- $1 "NULL" \`},
				{Topic: "NULL"},
			}
			for i := range sent {
				sent[i].Key = `k,"{}\'`
				if sent[i].Topic == "" {
					sent[i].Topic = "test"
				}
				enqueue(t, db, sent[i])
			}
			enqueue(t, db, sent...)
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})

			ids := map[string]bool{}
			for i, m := range got.await(t, 2*len(sent)) {
				want := sent[i%len(sent)]
				assert.True(t, bytes.Equal(want.Payload, m.Payload), "payload %d", i)
				assert.Equal(t, want.Headers, m.Headers)
				assert.Equal(t, want.Topic, m.Topic)
				assert.Equal(t, want.Key, m.Key)
				assert.WithinDuration(t, time.Now(), m.CreatedAt, time.Hour)
				ids[m.ID] = true
			}
			assert.Len(t, ids, 2*len(sent))
			awaitEmpty(t, db)
		}},
		{name: "the largest payloads arrive in order, though they overfill the relay's memory", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			sent := spread("m", 6, 1)
			for i := range sent {
				sent[i].Payload = bytes.Repeat([]byte{byte(i)}, 4<<20)
			}
			enqueue(t, db, sent...)
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})
			for i, m := range got.await(t, len(sent)) {
				assert.True(t, bytes.Equal(sent[i].Payload, m.Payload), "payload %d", i)
			}
		}},
		{name: "what is rolled back, also to a savepoint, is never sent", test: func(t *testing.T, db *testdb.DB) {
			ctx, box := t.Context(), outbox.New(db.Store)
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})
			require.ErrorIs(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
				require.NoError(t, box.Enqueue(ctx, tx, message("rolled back", "k")))
				return errRejected
			}), errRejected)

			tx := db.Begin(t)
			require.NoError(t, tx.Exec(ctx, "SAVEPOINT s"))
			require.NoError(t, box.Enqueue(ctx, tx.Tx, message("undone", "k")))
			_, err := box.EnqueueAfter(ctx, tx.Tx, 0, message("undone later", "k"))
			require.NoError(t, err)
			require.NoError(t, tx.Exec(ctx, "ROLLBACK TO SAVEPOINT s"))
			require.NoError(t, box.Enqueue(ctx, tx.Tx, message("kept", "k")))
			require.NoError(t, tx.Commit(ctx))

			awaitEmpty(t, db)
			assert.Equal(t, []string{"kept"}, idsOf(got.await(t, 1)))
		}},
		{name: "input past a limit is refused by name, and the transaction goes on", test: func(t *testing.T, db *testdb.DB) {
			ctx, box, long := t.Context(), outbox.New(db.Store), strings.Repeat("x", 300)
			tx := db.Begin(t)
			for want, m := range map[string]onceward.Message{
				"message topic is 300 bytes, over the limit of 255":           {Topic: long},
				"message key is 300 bytes, over the limit of 255":             {Topic: "t", Key: long},
				"message id is 300 bytes, over the limit of 255":              {Topic: "t", ID: long},
				"message header name is 300 bytes, over the limit of 255":     {Topic: "t", Headers: map[string]string{long: ""}},
				"message headers is 200001 bytes, over the limit of 65536":    {Topic: "t", Headers: map[string]string{"h": strings.Repeat("x", 200_000)}},
				"message payload is 4194305 bytes, over the limit of 4194304": {Topic: "t", Payload: make([]byte, 4<<20+1)},
				"message topic is required":                                   {},
				"message key contains a NUL byte":                             {Topic: "t", Key: "a\x00"},
				"message topic is not valid UTF-8":                            {Topic: "\xff"},
			} {
				err := box.Enqueue(ctx, tx.Tx, message("fine", ""), m)
				require.ErrorIs(t, err, onceward.ErrInvalid)
				require.ErrorContains(t, err, "message 2 of 2: "+want)
				_, err = box.EnqueueAfter(ctx, tx.Tx, time.Hour, m)
				require.ErrorContains(t, err, want)
			}
			require.NoError(t, box.Enqueue(ctx, tx.Tx))
			require.NoError(t, box.Enqueue(ctx, tx.Tx, message("after", "")))
			require.NoError(t, tx.Commit(ctx))
			assert.Equal(t, []string{"after"}, testdb.Column[string](t, db, `SELECT id FROM {outbox} UNION ALL SELECT id FROM {outbox_held}`))
		}},
		{name: "the origin travels from the context, and is observed at both ends", test: func(t *testing.T, db *testdb.DB) {
			var events testdb.Recorder
			db = db.Reopen(t, store.Config{Observer: &events})
			origin := onceward.Origin{CorrelationID: "request", CausationID: "cause", TraceParent: "00-1-2-01", TraceState: "a=b"}
			require.NoError(t, db.Store.InTx(onceward.WithOrigin(t.Context(), origin), func(ctx context.Context, tx testdb.Tx) error {
				return outbox.New(db.Store).Enqueue(ctx, tx, message("caused", "k"))
			}))
			enqueue(t, db, message("first", "k"))
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})
			msgs := got.await(t, 2)
			assert.Equal(t, origin, msgs[0].Origin)
			assert.Equal(t, onceward.Origin{CorrelationID: "first"}, msgs[1].Origin)
			assert.Equal(t, "caused", events.Await(t, 2, onceward.OpEnqueue, onceward.OutcomeDone)[0].Message.ID)
			assert.Equal(t, "test", events.Await(t, 2, onceward.OpPublish, onceward.OutcomeDone)[0].Name)
		}},
	})
}

func TestDelay(t *testing.T) {
	delay := func(t *testing.T, db *testdb.DB, d time.Duration, m onceward.Message) (id string) {
		t.Helper()
		require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
			id, err = outbox.New(db.Store).EnqueueAfter(ctx, tx, d, m)
			return err
		}))
		return id
	}
	cancel := func(t *testing.T, db *testdb.DB, id string) (cancelled bool) {
		t.Helper()
		require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
			cancelled, err = outbox.New(db.Store).Cancel(ctx, tx, id)
			return err
		}))
		return cancelled
	}
	patient := outbox.RelayConfig{LeaseTime: 1000 * time.Hour} // the tests move the clock

	runScenarios(t, []scenario{
		{name: "delayed messages hold nothing back, and arrive as they fall due", on: testdb.EachSetting, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			startRelay(t, db, got, patient)
			delay(t, db, 2*time.Hour, message("later", "k"))
			delay(t, db, time.Hour, message("sooner", "k"))
			never := delay(t, db, time.Hour, message("", "k"))
			delay(t, db, 10*time.Millisecond, message("soon", "k"))
			got.await(t, 1)
			enqueue(t, db, message("now", "k"))
			assert.Equal(t, []string{"soon", "now"}, idsOf(got.await(t, 2)))

			assert.True(t, cancel(t, db, never))
			assert.False(t, cancel(t, db, never))
			db.Core().Advance(3 * time.Hour)
			awaitEmpty(t, db)
			assert.Equal(t, []string{"soon", "now", "sooner", "later"}, idsOf(got.await(t, 4)))
		}},
		{name: "a message that is due cannot be cancelled", test: func(t *testing.T, db *testdb.DB) {
			id := delay(t, db, time.Hour, message("", ""))
			db.Core().Advance(2 * time.Hour)
			assert.False(t, cancel(t, db, id))
			assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {outbox_held}`))
		}},
		{name: "a cancel that commits after the due time wins, and holds nobody up", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			startRelay(t, db, got, patient)
			delay(t, db, time.Hour, message("cancelled", "k"))
			delay(t, db, time.Hour, message("sent", "k"))
			tx := db.Begin(t)
			cancelled, err := outbox.New(db.Store).Cancel(t.Context(), tx.Tx, "cancelled")
			require.NoError(t, err)
			require.True(t, cancelled)
			db.Core().Advance(2 * time.Hour)
			got.await(t, 1)
			require.NoError(t, tx.Commit(t.Context()))
			awaitEmpty(t, db)
			assert.Equal(t, []string{"sent"}, idsOf(got.await(t, 1)))
		}},
	})
}
