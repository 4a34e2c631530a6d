// Command ledger is the service that the torture test runs. It uses every part
// of the library, through the public API.
package main

import (
	"context"
	"log"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/ids/nodelease"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
	"github.com/onceward/onceward/test/torture/books"
)

// leaseTime is every lease and lock. It is short, so that pauses outlast it.
const leaseTime = 2 * time.Second

var quickly = onceward.Backoff{Initial: 100 * time.Millisecond, Max: 2 * time.Second}

type ledger struct {
	books.Flags
	db      *store.DB[pgx.Tx]
	redis   *redis.Client
	broker  *rabbitmq.Broker
	numbers *nodelease.Generator
	worker  *saga.Worker[pgx.Tx]
	mux     http.ServeMux
}

func main() {
	ctx, l := context.Background(), &ledger{Flags: books.ParseFlags()}
	pool := books.Must(pgxpool.New(ctx, l.DB))
	l.db = books.Must(pgxstore.New(pool, store.Config{}))
	l.redis = redis.NewClient(books.Must(redis.ParseURL(l.Redis)))
	l.broker = books.Must(rabbitmq.New(l.AMQP, rabbitmq.Config{Exchange: l.Name, Timeout: 5 * time.Second}))
	insist(ctx, l.db.Migrate)

	// So few node ids that a restart reuses one.
	l.numbers = books.Must(nodelease.New(l.db, nodelease.Config{LeaseTime: leaseTime, Nodes: 4}))
	// So few slots that a small backlog of sagas can take them all.
	l.worker = books.Must(saga.NewWorker(l.db, saga.WorkerConfig{LeaseTime: leaseTime, Concurrency: 64}))
	l.serveTransfers()
	l.servePayouts()
	l.serveReservations()
	destination := l.serveChores()
	go l.fillPoolOnDemand(pool)
	start(l.numbers.Run)
	start(l.worker.Run)
	// Only the rig ends a hang. The broker has a time-out of its own.
	start(books.Must(outbox.NewRelay(l.db, destination, outbox.RelayConfig{LeaseTime: leaseTime, Backoff: quickly, PublishTimeout: time.Hour})).Run)

	l.mux.HandleFunc("GET /health", func(http.ResponseWriter, *http.Request) {})
	log.Fatal(http.ListenAndServe(l.Addr, &l.mux))
}

// insist repeats a piece of set-up through an outage.
func insist(ctx context.Context, do func(context.Context) error) {
	for {
		try, cancel := context.WithTimeout(ctx, 5*time.Second)
		err := do(try)
		if cancel(); err == nil {
			return
		}
		log.Print(err)
		time.Sleep(200 * time.Millisecond)
	}
}

// start runs a background part, none of which should ever end.
func start(run func(context.Context) error) {
	go func() { log.Fatal("a background part ended: ", run(context.Background())) }()
}

func (l *ledger) subscribe(name string, concurrency int, h onceward.Handler, topics ...string) {
	queue := books.Must(rabbitmq.NewQueue(l.broker, l.Name+"."+name, rabbitmq.QueueConfig{Bindings: topics}))
	insist(context.Background(), queue.Declare)
	start(books.Must(rabbitmq.NewConsumer(queue, h, rabbitmq.ConsumerConfig{Concurrency: concurrency, Backoff: quickly})).Run)
}
