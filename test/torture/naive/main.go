// Command naive is the ledger as it is often first written, without the
// library. The torture test's checker must catch it breaking every rule.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward/test/torture/books"
)

type naive struct {
	books.Flags
	pool    *pgxpool.Pool
	redis   *redis.Client
	channel *amqp.Channel
	lastID  atomic.Int64 // unique in one life of one process
}

func main() {
	n := &naive{Flags: books.ParseFlags()}
	n.pool = books.Must(pgxpool.New(context.Background(), n.DB))
	n.redis = redis.NewClient(books.Must(redis.ParseURL(n.Redis)))
	n.channel = books.Must(books.Must(amqp.Dial(n.AMQP)).Channel())
	queue := books.Must(n.channel.QueueDeclare(n.Name+".statements", true, false, false, false, nil))
	books.Must(0, n.channel.QueueBind(queue.Name, books.TopicEntry, n.Name, false, nil))
	go n.consume(books.Must(n.channel.Consume(queue.Name, "", true, false, false, false, nil)))

	http.HandleFunc("GET /health", func(http.ResponseWriter, *http.Request) {})
	http.HandleFunc("POST /", n.serve)
	log.Fatal(http.ListenAndServe(n.Addr, nil))
}

// serve looks for the key, does the work, and then remembers the key.
func (n *naive) serve(w http.ResponseWriter, req *http.Request) {
	ctx := context.Background()
	var r books.Request
	books.Must(0, json.NewDecoder(req.Body).Decode(&r))
	id, err := n.redis.Get(ctx, n.Name+r.Key).Int64()
	if err != nil {
		if id, err = n.work(req.URL.Path, r); err == nil {
			err = n.redis.Set(ctx, n.Name+r.Key, id, time.Hour).Err()
		}
	}
	switch {
	case errors.Is(err, books.ErrFunds):
		w.WriteHeader(http.StatusUnprocessableEntity)
	case err != nil:
		w.WriteHeader(http.StatusServiceUnavailable)
	default:
		w.WriteHeader(http.StatusCreated)
		_ = json.NewEncoder(w).Encode(books.Answer{ID: id})
	}
}

// work leaves the rest of a saga to a goroutine.
func (n *naive) work(route string, r books.Request) (int64, error) {
	steps := map[string][]books.Step{
		books.Transfers:    {books.Transfer},
		books.Payouts:      {books.Hold, books.Pay, books.Settle},
		books.Reservations: {books.Hold, books.Capture},
	}[route]
	id, err := n.post(r, steps[0])
	go func() {
		for _, step := range steps[1:] {
			time.Sleep(time.Second) // another service answers
			_, _ = n.post(r, step)
		}
	}()
	return id, err
}

// post publishes in the background, whether or not the transaction commits.
func (n *naive) post(r books.Request, step books.Step) (int64, error) {
	ctx, id := context.Background(), n.lastID.Add(1)
	return id, pgx.BeginFunc(ctx, n.pool, func(tx pgx.Tx) error {
		entries, err := books.Post(ctx, tx, r, step, id)
		for _, e := range entries {
			time.AfterFunc(rand.N(time.Second), func() {
				_ = n.channel.Publish(n.Name, books.TopicEntry, false, false, amqp.Publishing{Body: books.Must(json.Marshal(e))})
			})
		}
		return err
	})
}

func (n *naive) consume(deliveries <-chan amqp.Delivery) {
	ctx := context.Background()
	for d := range deliveries {
		var e books.Entry
		books.Must(0, json.Unmarshal(d.Body, &e))
		_ = pgx.BeginFunc(ctx, n.pool, func(tx pgx.Tx) error { return books.Apply(ctx, tx, e) })
	}
}
