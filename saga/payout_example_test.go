package saga_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// Payout is the saga's state. It is stored as JSON after each step.
type Payout struct {
	User  string
	Cents int
}

var (
	approved = saga.NewSignal[bool]("approved") // by a person
	settled  = saga.NewSignal[bool]("settled")  // by the bank's webhook
)

var payoutSteps = []saga.Step[Payout]{
	{Name: "reserve", Do: saga.InTx(reserve), Undo: saga.InTx(release)},
	{Name: "approve", Do: saga.Await(approved, 48*time.Hour, mustBeYes), When: isLarge},
	{Name: "transfer", Do: saga.Call(transfer), Undo: saga.Call(recall)},
	{Name: "settle", Do: saga.Await(settled, 72*time.Hour, mustBeYes), AfterDeadline: saga.ThenPark, PointOfNoReturn: true},
	{Name: "pay", Do: saga.InTx(pay)},
}

func isLarge(p Payout) bool { return p.Cents >= 1000 }

func mustBeYes(_ context.Context, _ *Payout, yes bool) error {
	if !yes {
		return onceward.Permanent(errors.New("refused")) // this undoes the saga
	}
	return nil
}

func reserve(ctx context.Context, tx *sql.Tx, p *Payout) ([]onceward.Message, error) {
	_, err := tx.ExecContext(ctx, `UPDATE accounts SET held = held + ? WHERE name = ?`, p.Cents, p.User)
	return nil, err
}

func release(ctx context.Context, tx *sql.Tx, p *Payout) ([]onceward.Message, error) {
	_, err := tx.ExecContext(ctx, `UPDATE accounts SET held = held - ? WHERE name = ?`, p.Cents, p.User)
	return nil, err
}

func pay(ctx context.Context, tx *sql.Tx, p *Payout) ([]onceward.Message, error) {
	_, err := tx.ExecContext(ctx, `UPDATE accounts SET held = held - ?1, cents = cents - ?1 WHERE name = ?2`, p.Cents, p.User)
	return []onceward.Message{{Topic: "payout.paid", Key: p.User}}, err
}

// A real call gives the bank its second argument, as an idempotency key.
func transfer(_ context.Context, _ string, p *Payout) error {
	fmt.Println("the bank sends", p.Cents)
	return nil
}

func recall(_ context.Context, _ string, p *Payout) error {
	fmt.Println("the bank recalls", p.Cents)
	return nil
}

func payOut(ctx context.Context, db *store.DB[*sql.Tx]) error {
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	if err != nil {
		return err
	}
	payouts, err := saga.New(worker, "payout", payoutSteps, saga.Config{})
	if err != nil {
		return err
	}
	go func() {
		if err := worker.Run(ctx); err != nil {
			log.Print(err)
		}
	}()

	// These come from three requests, in any process, perhaps days apart.
	if _, err := payouts.Start(ctx, "payout-1", Payout{User: "user-7", Cents: 2500}); err != nil {
		return err
	}
	if err := payouts.Signal(ctx, "payout-1", approved.With("request-2", true)); err != nil {
		return err
	}
	if err := payouts.Signal(ctx, "payout-1", settled.With("webhook-9", true)); err != nil {
		return err
	}

	_, err = payouts.Wait(ctx, "payout-1")
	return err
}

// A payout reserves the money, waits for an approval, calls the bank and waits for
// its answer. If any of that fails, or it is cancelled, the money is released.
func Example_payout() {
	db, remove := exampledb.Open(`CREATE TABLE accounts (name text, cents integer, held integer)`, `INSERT INTO accounts VALUES ('user-7', 10000, 0)`)
	defer remove()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	exampledb.Check(payOut(ctx, db))
	exampledb.Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) error {
		var cents, held int
		err := tx.QueryRowContext(ctx, `SELECT cents, held FROM accounts`).Scan(&cents, &held)
		fmt.Println(cents, "left, and", held, "held")
		return err
	}))
	// Output:
	// the bank sends 2500
	// 7500 left, and 0 held
}
