package lag_test

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/store"
)

func Example() {
	recorder, err := lag.NewRecorder(lag.Config{})
	exampledb.Check(err)
	db, remove := exampledb.OpenWith(store.Config{Observer: recorder})
	defer remove()
	table := lag.NewTable(db)
	stop := exampledb.Start(func(ctx context.Context) error { return recorder.Run(ctx, table) })

	shipping, err := dedup.NewConsumer(db, "shipping", func(context.Context, *sql.Tx, onceward.Message) error { return nil }, dedup.Config{})
	exampledb.Check(err)
	exampledb.Relay(db, onceward.Handler(shipping.Handle), onceward.Message{Topic: "order.placed"})
	stop() // which writes the last reports

	summaries, err := table.Summarize(context.Background(), time.Hour)
	exampledb.Check(err)
	for _, s := range summaries {
		fmt.Println(s.Group, "processed", s.Processed, s.Topic, "with a P99 under a minute:", s.P99 < time.Minute)
	}
	// Output: shipping processed 1 order.placed with a P99 under a minute: true
}
