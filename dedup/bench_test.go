package dedup_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// BenchmarkConsume writes one mark and one read-model row for each message.
func BenchmarkConsume(b *testing.B) {
	single := func(db *testdb.DB) (*dedup.Consumer, error) {
		return dedup.NewConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
			return tx.Exec(ctx, `INSERT INTO {view} VALUES ($1, $2)`, m.ID, m.Payload)
		}, dedup.Config{})
	}
	batch := func(db *testdb.DB) (*dedup.Consumer, error) {
		return dedup.NewBatchConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			keys, bodies := make([]string, len(batch)), make([][]byte, len(batch))
			for i, m := range batch {
				keys[i], bodies[i] = m.ID, m.Payload
			}
			return tx.Exec(ctx, `INSERT INTO {view} SELECT * FROM unnest($1::text[], $2::bytea[])`, keys, bodies)
		}, dedup.Config{})
	}
	b.Run("single", func(b *testing.B) { benchmark(b, 16, single) })
	b.Run("batch", func(b *testing.B) { benchmark(b, 512, batch) })
}

func benchmark(b *testing.B, callers int, build func(*testdb.DB) (*dedup.Consumer, error)) {
	db := testdb.New(b, testdb.Backend{Driver: "pgx", PoolSize: 16})
	db.Exec(b, `CREATE TABLE {view} (id text COLLATE "C" PRIMARY KEY, body bytea)`)
	c, err := build(db)
	require.NoError(b, err)
	payload := make([]byte, 256)
	var sent atomic.Int64
	var all sync.WaitGroup
	b.ResetTimer()
	for range callers {
		all.Go(func() {
			for sent.Add(1) <= int64(b.N) {
				id := ids.NewULID().String()
				ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
				err := deliver(ctx, c, onceward.Message{ID: id, Topic: "t", Payload: payload, Origin: onceward.Origin{CorrelationID: id}})
				cancel()
				if err != nil {
					b.Error(err)
				}
			}
		})
	}
	all.Wait()
	b.StopTimer()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msg/s")
	require.Equal(b, b.N, db.Int(b, `SELECT count(*) FROM {view}`))
}
