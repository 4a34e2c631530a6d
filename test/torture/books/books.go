// Package books is the bookkeeping that the ledger and its naive twin share.
//
// Its tables have no unique constraints, so that whatever happens twice shows twice.
package books

import (
	"context"
	_ "embed"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// Schema creates the tables, and opens the accounts.
//
//go:embed schema.sql
var Schema string

// Each customer has an account in escrow and one at the bank, so that no row is
// everybody's.
const (
	Customers      = 500
	OpeningBalance = 1_000_000
	Escrow         = 1000 // added to a customer's number
	Bank           = 2000
)

// The routes, and the topic of an [Entry].
const (
	Transfers    = "/transfers"    // one commit
	Payouts      = "/payouts"      // a saga of steps
	Reservations = "/reservations" // a saga of messages
	TopicEntry   = "entry.posted"
)

// Request is the body of every route.
type Request struct {
	Key      string
	From, To int
	Cents    int64

	// Doomed makes a payout's last step fail, and a reservation go unanswered.
	Doomed bool
}

// Answer is the body of a success.
type Answer struct{ ID int64 }

// Step is one movement of money, made for a request.
type Step string

// The steps. A transfer is one; a payout holds, pays and settles; a reservation
// holds and captures. A refund undoes a pay, and a release a hold.
const (
	Transfer Step = "transfer"
	Hold     Step = "hold"
	Pay      Step = "pay"
	Settle   Step = "settle"
	Refund   Step = "refund"
	Release  Step = "release"
	Capture  Step = "capture"
)

func (r Request) accounts(step Step) (from, to int) {
	escrow, bank := r.From+Escrow, r.From+Bank
	pair := map[Step][2]int{
		Transfer: {r.From, r.To}, Hold: {r.From, escrow}, Pay: {escrow, bank},
		Refund: {bank, escrow}, Release: {escrow, r.From}, Capture: {escrow, r.To},
	}[step]
	return pair[0], pair[1]
}

// Entry is a change to a customer's account. Versions count up from 1.
type Entry struct {
	Account int
	Version int64
	Cents   int64
}

// ErrFunds refuses a step that would overdraw a customer.
var ErrFunds = errors.New("insufficient funds")

// Post makes a step under an id, and returns the entries to announce.
func Post(ctx context.Context, tx pgx.Tx, r Request, step Step, id int64) (entries []Entry, err error) {
	var batch pgx.Batch
	batch.Queue(`INSERT INTO steps VALUES ($1, $2, $3)`, r.Key, string(step), id)
	overdrawn := false
	if from, to := r.accounts(step); from != to {
		// In the order of their numbers, so that transfers do not deadlock.
		for _, account := range []int{min(from, to), max(from, to)} {
			e := Entry{Account: account, Cents: r.Cents}
			if account == from {
				e.Cents = -r.Cents
			}
			batch.Queue(`WITH changed AS (UPDATE accounts SET balance = balance + $2, version = version + 1 WHERE id = $1 RETURNING *),
				noted AS (INSERT INTO posted SELECT id, version, $2 FROM changed WHERE id < $3)
				SELECT version, balance FROM changed`, account, e.Cents, Escrow).QueryRow(func(row pgx.Row) error {
				var balance int64
				err := row.Scan(&e.Version, &balance)
				if account < Escrow {
					entries, overdrawn = append(entries, e), overdrawn || balance < 0
				}
				return err
			})
		}
	}
	if err := tx.SendBatch(ctx, &batch).Close(); err != nil {
		return nil, fmt.Errorf("post a %s: %w", step, err)
	}
	if overdrawn {
		return entries, ErrFunds
	}
	return entries, nil
}

// Apply adds entries to the customers' statements, which is a consumer's work.
func Apply(ctx context.Context, tx pgx.Tx, entries ...Entry) error {
	_, err := tx.CopyFrom(ctx, pgx.Identifier{"statements"}, []string{"account", "version", "cents"},
		pgx.CopyFromSlice(len(entries), func(i int) ([]any, error) {
			return []any{entries[i].Account, entries[i].Version, entries[i].Cents}, nil
		}))
	return err
}
