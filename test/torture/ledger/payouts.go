package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/test/torture/books"
)

type payout struct {
	books.Request
	books.Answer
}

// servePayouts locks the key in Redis, and names a saga after it.
func (l *ledger) servePayouts() {
	payouts := l.definePayouts()
	leases := books.Must(redisstore.New(l.redis, redisstore.Config{Prefix: l.Name + ":keys:"}))
	once := books.Must(idempotency.NewMiddleware(leases, books.Payouts, oneScope, httpConfig))
	l.mux.Handle("POST "+books.Payouts, once.Wrap(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		var p payout
		err := json.NewDecoder(req.Body).Decode(&p.Request)
		if err == nil {
			p, err = payouts.Do(req.Context(), p.Key, p)
		}
		switch _, undone := errors.AsType[*saga.StepError](err); {
		case err == nil:
			w.WriteHeader(http.StatusCreated)
			_ = json.NewEncoder(w).Encode(p.Answer)
		case undone && !errors.Is(err, saga.ErrStuck):
			w.WriteHeader(http.StatusPaymentRequired)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})))
}

func (l *ledger) definePayouts() *saga.Saga[payout, pgx.Tx] {
	ours := func(step books.Step) saga.Action[payout] {
		return saga.InTx(func(ctx context.Context, tx pgx.Tx, p *payout) ([]onceward.Message, error) {
			if step == books.Settle && p.Doomed {
				return nil, onceward.Permanent(errors.New("the payee is unknown"))
			}
			id, msgs, err := l.post(ctx, tx, p.Request, step)
			if step == books.Hold {
				p.ID = id
			}
			return msgs, err
		})
	}

	// The bank commits by itself, as another service would.
	bank := books.Must(saga.NewBarrier[int64](l.db, "bank", saga.BarrierConfig{}))
	pay := saga.Call(func(ctx context.Context, key string, p *payout) error {
		_, err := bank.Do(ctx, key, func(ctx context.Context, tx pgx.Tx) (int64, error) {
			id, _, err := l.post(ctx, tx, p.Request, books.Pay)
			return id, err
		})
		return err
	})
	refund := saga.Call(func(ctx context.Context, key string, p *payout) error {
		return bank.Undo(ctx, key, func(ctx context.Context, tx pgx.Tx, _ int64) error {
			_, _, err := l.post(ctx, tx, p.Request, books.Refund)
			return err
		})
	})
	return books.Must(saga.New(l.worker, "payout", []saga.Step[payout]{
		{Name: "hold", Do: ours(books.Hold), Undo: ours(books.Release), Timeout: 2 * leaseTime},
		{Name: "pay", Do: pay, Undo: refund, Timeout: leaseTime},
		{Name: "settle", Do: ours(books.Settle), Timeout: 2 * leaseTime},
	}, saga.Config{Backoff: quickly}))
}
