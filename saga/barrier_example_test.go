package saga_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/saga"
)

func ExampleBarrier() {
	db, remove := exampledb.Open(`CREATE TABLE charges (id INTEGER PRIMARY KEY, cents INTEGER)`)
	defer remove()
	ctx := context.Background()

	payments, err := saga.NewBarrier[int64](db, "payments", saga.BarrierConfig{})
	exampledb.Check(err)
	charge := func(ctx context.Context, tx *sql.Tx) (id int64, err error) {
		fmt.Println("charging")
		err = tx.QueryRowContext(ctx, `INSERT INTO charges (cents) VALUES (1599) RETURNING id`).Scan(&id)
		return id, err
	}
	refund := func(ctx context.Context, tx *sql.Tx, id int64) error {
		fmt.Println("refunding charge", id)
		_, err := tx.ExecContext(ctx, `INSERT INTO charges (cents) SELECT -cents FROM charges WHERE id = ?`, id)
		return err
	}

	// The keys are those that a saga gives to a step's Call and to its undo's.
	fmt.Println(payments.Do(ctx, "saga-1/pay", charge))
	fmt.Println(payments.Do(ctx, "saga-1/pay", charge))
	exampledb.Check(payments.Undo(ctx, "saga-1/pay/undo", refund))

	// This undo has overtaken its action.
	exampledb.Check(payments.Undo(ctx, "saga-2/pay/undo", refund))
	_, err = payments.Do(ctx, "saga-2/pay", charge)
	fmt.Println("too late:", errors.Is(err, saga.ErrUndone))
	// Output:
	// charging
	// 1 <nil>
	// 1 <nil>
	// refunding charge 1
	// too late: true
}
