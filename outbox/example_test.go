package outbox_test

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/outbox"
)

func Example() {
	db, remove := exampledb.Open(`CREATE TABLE orders (id TEXT PRIMARY KEY)`)
	defer remove()

	delivered := make(chan onceward.Message)
	var router onceward.Router
	router.Handle("order.*", func(_ context.Context, m onceward.Message) error {
		delivered <- m
		return nil
	})
	relay, err := outbox.NewRelay(db, &router, outbox.RelayConfig{})
	exampledb.Check(err)
	defer exampledb.Start(relay.Run)()

	// The row and its messages commit together, or not at all.
	box := outbox.New(db)
	exampledb.Check(db.InTx(context.Background(), func(ctx context.Context, tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `INSERT INTO orders VALUES ('42')`); err != nil {
			return err
		}
		return box.Enqueue(ctx, tx,
			onceward.Message{Topic: "order.placed", Key: "42"},
			onceward.Message{Topic: "order.paid", Key: "42"})
	}))

	fmt.Println((<-delivered).Topic)
	fmt.Println((<-delivered).Topic)
	// Output:
	// order.placed
	// order.paid
}

func ExampleOutbox_EnqueueAfter() {
	db, remove := exampledb.Open()
	defer remove()
	ctx, box := context.Background(), outbox.New(db)

	var reminder string
	exampledb.Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		reminder, err = box.EnqueueAfter(ctx, tx, 24*time.Hour, onceward.Message{Topic: "basket.abandoned"})
		return err
	}))

	// The customer came back.
	exampledb.Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) error {
		cancelled, err := box.Cancel(ctx, tx, reminder)
		fmt.Println("cancelled:", cancelled)
		return err
	}))
	// Output: cancelled: true
}

func ExampleDeadLetters() {
	db, remove := exampledb.Open()
	defer remove()
	ctx, letters := context.Background(), outbox.NewDeadLetters(db)

	// Replay everything that is parked.
	replayed := 0
	for page := (onceward.Page{}); ; {
		list, next, err := letters.List(ctx, page)
		exampledb.Check(err)
		for _, letter := range list {
			exampledb.Check(letters.Replay(ctx, letter.Message.ID))
			replayed++
		}
		if page.After = next; next == "" {
			break
		}
	}
	fmt.Println(replayed, "replayed")
	// Output: 0 replayed
}
