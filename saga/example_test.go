package saga_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/saga"
)

// When a step is refused, those before it are undone.
func ExampleSaga_Do() {
	db, remove := exampledb.Open()
	defer remove()

	type Order struct{ Reservation string }
	errDeclined := errors.New("card declined")

	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)
	checkout, err := saga.New(worker, "checkout", []saga.Step[Order]{
		{
			Name: "reserve",
			Do: saga.Call(func(_ context.Context, _ string, o *Order) error {
				o.Reservation = "r-17"
				return nil
			}),
			Undo: saga.Call(func(_ context.Context, _ string, o *Order) error {
				fmt.Println("released", o.Reservation)
				return nil
			}),
		},
		{
			Name: "charge",
			Do:   saga.Call(func(context.Context, string, *Order) error { return onceward.Permanent(errDeclined) }),
		},
	}, saga.Config{})
	exampledb.Check(err)
	defer exampledb.Start(worker.Run)()

	_, err = checkout.Do(context.Background(), "order-1", Order{})
	if failure, ok := errors.AsType[*saga.StepError](err); ok {
		fmt.Println(failure.Step, "was declined:", errors.Is(err, errDeclined))
	}
	// Output:
	// released r-17
	// charge was declined: true
}

// A step in the saga's own database commits with its checkpoint and messages,
// so asking for the saga again has no second effect.
func ExampleInTx() {
	db, remove := exampledb.Open(`CREATE TABLE stock (units integer)`, `INSERT INTO stock VALUES (10)`)
	defer remove()

	type Order struct{ Units, Left int }
	reserve := saga.InTx(func(ctx context.Context, tx *sql.Tx, o *Order) ([]onceward.Message, error) {
		err := tx.QueryRowContext(ctx, `UPDATE stock SET units = units - ? RETURNING units`, o.Units).Scan(&o.Left)
		return []onceward.Message{{Topic: "stock.reserved"}}, err
	})

	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)
	checkout, err := saga.New(worker, "checkout", []saga.Step[Order]{{Name: "reserve", Do: reserve}}, saga.Config{})
	exampledb.Check(err)
	defer exampledb.Start(worker.Run)()

	for range 2 {
		order, err := checkout.Do(context.Background(), "order-1", Order{Units: 3})
		exampledb.Check(err)
		fmt.Println(order.Left, "left")
	}
	// Output:
	// 7 left
	// 7 left
}

// Past its point of no return, a saga that cannot go on waits for an operator.
func ExampleInstances_Resume() {
	db, remove := exampledb.Open()
	defer remove()
	ctx := context.Background()

	type Order struct{}
	carrier := make(chan error, 2)
	carrier <- onceward.Permanent(errors.New("account suspended"))
	carrier <- nil

	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)
	checkout, err := saga.New(worker, "checkout", []saga.Step[Order]{
		{Name: "charge", Do: saga.Call(func(context.Context, string, *Order) error { return nil }), PointOfNoReturn: true},
		{Name: "ship", Do: saga.Call(func(context.Context, string, *Order) error { return <-carrier })},
	}, saga.Config{})
	exampledb.Check(err)
	defer exampledb.Start(worker.Run)()

	_, err = checkout.Do(ctx, "order-1", Order{})
	fmt.Println(err)

	instances := saga.NewInstances(db)
	stuck, _, err := instances.List(ctx, saga.Filter{Status: saga.StatusStuck}, onceward.Page{})
	exampledb.Check(err)
	exampledb.Check(instances.Resume(ctx, stuck[0].ID))

	_, err = checkout.Wait(ctx, "order-1")
	fmt.Println(err)
	// Output:
	// saga checkout: the saga is stuck at step ship: account suspended
	// <nil>
}
