package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/test/torture/books"
)

var (
	httpConfig     = idempotency.HTTPConfig{Config: idempotency.Config{LockTime: leaseTime}, MissingKey: idempotency.RejectMissingKey}
	consumerConfig = dedup.Config{Backoff: quickly, LeaseTime: leaseTime}
)

func oneScope(*http.Request, []byte) (string, error) { return "everybody", nil }

func (l *ledger) serveTransfers() {
	l.serveInOneCommit(books.Transfers, books.Transfer)
	statements := books.Must(dedup.NewBatchConsumer(l.db, "statements", func(ctx context.Context, tx pgx.Tx, batch []onceward.Message) error {
		entries := make([]books.Entry, len(batch))
		for i, m := range batch {
			if err := json.Unmarshal(m.Payload, &entries[i]); err != nil {
				return err
			}
		}
		return books.Apply(ctx, tx, entries...)
	}, consumerConfig))
	start(statements.Run)
	l.subscribe("statements", 32, statements.Handle, books.TopicEntry)
}

// serveInOneCommit makes a request's first step, and sends it to the topics.
func (l *ledger) serveInOneCommit(route string, step books.Step, topics ...string) {
	once := books.Must(idempotency.NewTxMiddleware(l.db, route, oneScope, httpConfig))
	l.mux.Handle("POST "+route, once.Wrap(func(w http.ResponseWriter, req *http.Request, tx pgx.Tx) error {
		var r books.Request
		if err := json.NewDecoder(req.Body).Decode(&r); err != nil {
			return err
		}
		id, msgs, err := l.post(req.Context(), tx, r, step)
		if errors.Is(err, books.ErrFunds) {
			w.WriteHeader(http.StatusUnprocessableEntity)
			return nil
		}
		if err != nil {
			return err
		}
		for _, topic := range topics {
			msgs = append(msgs, message(topic, "", r))
		}
		w.WriteHeader(http.StatusCreated)
		return errors.Join(outbox.New(l.db).Enqueue(req.Context(), tx, msgs...), json.NewEncoder(w).Encode(books.Answer{ID: id}))
	}))
}

// post makes a step under a new Snowflake, and returns its entries as messages
// in their account's order.
func (l *ledger) post(ctx context.Context, tx pgx.Tx, r books.Request, step books.Step) (id int64, msgs []onceward.Message, err error) {
	number, err := l.numbers.Next()
	if err != nil {
		return 0, nil, err
	}
	entries, err := books.Post(ctx, tx, r, step, int64(number))
	for _, e := range entries {
		msgs = append(msgs, message(books.TopicEntry, strconv.Itoa(e.Account), e))
	}
	return int64(number), msgs, err
}

func message[P books.Entry | books.Request](topic, key string, payload P) onceward.Message {
	return onceward.Message{Topic: topic, Key: key, Payload: books.Must(json.Marshal(payload))}
}
