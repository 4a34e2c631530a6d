// Package chores is work that shares the ledger's relay, worker and pool, and
// that is healthy, slow, hanging or poison as the rig asks. The ledger runs it,
// and the rig sends it. Both use only the public API.
package chores

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/test/torture/books"
)

// Path is the way that a chore travels.
type Path string

// The paths.
const (
	Relay  Path = "relay"  // a message that is handled in the relay's process
	Broker Path = "broker" // a message to a dedup consumer, through RabbitMQ
	Saga   Path = "saga"
)

// Class is a topic on the first two paths, and a kind of saga on the third.
type Class string

// The classes.
const (
	Healthy Class = "healthy" // works in a transaction
	Light   Class = "light"   // healthy, and needs no connection of its own
	Sibling Class = "sibling" // light, but the topic's other handler hangs
	Slow    Class = "slow"    // holds its connection for a while
	Hanging Class = "hanging" // every second one ignores its context
)

// Topic returns the topic of a class's messages on p.
func (p Path) Topic(class Class) string { return string(p) + "." + string(class) }

// Chore is a message's payload or a saga's state. It misbehaves only while its
// episode is held.
type Chore struct {
	Episode string
	Path    Path
	Class   Class
	N       int
	Poison  bool // it kills its process
}

// Name is the chore's message id and ordering key, or its saga's key.
func (c Chore) Name() string { return fmt.Sprintf("%s.%s.%d", c.Episode, c.Path.Topic(c.Class), c.N) }

const (
	slowCall = 2 * time.Second
	poll     = 50 * time.Millisecond

	// slowConnections is less than the pool. If a full pool made the relay lose its
	// lease, the slow messages would be put off and healthy ones get past by luck.
	slowConnections = 8
)

// Chores is the definitions of every class.
type Chores struct {
	board    Board
	db       *store.DB[pgx.Tx]
	kinds    map[Class]*saga.Saga[Chore, pgx.Tx]
	episodes sync.Map // of a name to a channel that closes when it is over
}

// Define defines the sagas on w.
func Define(db *store.DB[pgx.Tx], w *saga.Worker[pgx.Tx], board Board) *Chores {
	cs := &Chores{board: board, db: db, kinds: map[Class]*saga.Saga[Chore, pgx.Tx]{}}
	call := func(fn func(context.Context, Chore) error) saga.Action[Chore] {
		return saga.Call(func(ctx context.Context, _ string, c *Chore) error { return fn(ctx, *c) })
	}
	inTx := saga.InTx(func(ctx context.Context, _ pgx.Tx, c *Chore) ([]onceward.Message, error) {
		return nil, cs.work(ctx, *c)
	})
	for class, actions := range map[Class][]saga.Action[Chore]{
		Healthy: {inTx, call(cs.finish)},
		Light:   {call(cs.work), call(cs.finish)},
		Slow:    {inTx},
		Hanging: {call(cs.hang)},
	} {
		// A saga whose worker dies in a transaction can wait for the step's time-out,
		// so that is short for healthy ones. Only the rig ends a hang.
		timeout := 4 * time.Second
		if class == Slow || class == Hanging {
			timeout = time.Hour
		}
		steps := make([]saga.Step[Chore], len(actions))
		for i, action := range actions {
			steps[i] = saga.Step[Chore]{Name: strconv.Itoa(i), Do: action, Timeout: timeout, MaxAttempts: 20}
		}
		cs.kinds[class] = books.Must(saga.New(w, string(class), steps, saga.Config{}))
	}
	return cs
}

// Send enqueues or starts chores in tx.
func (cs *Chores) Send(ctx context.Context, tx pgx.Tx, all []Chore) error {
	var msgs []onceward.Message
	for _, c := range all {
		if c.Path != Saga {
			msgs = append(msgs, onceward.Message{ID: c.Name(), Key: c.Name(), Topic: c.Path.Topic(c.Class), Payload: books.Must(json.Marshal(c))})
		} else if _, err := cs.kinds[c.Class].StartTx(ctx, tx, c.Name(), c); err != nil {
			return err
		}
	}
	return outbox.New(cs.db).Enqueue(ctx, tx, msgs...)
}

// Router returns the handlers of the [Relay] path.
func (cs *Chores) Router(cfg dedup.Config) *onceward.Router {
	var router onceward.Router
	router.Handle(Relay.Topic(Healthy), cs.Consumer(Relay, Healthy, cfg))
	router.Handle(Relay.Topic(Light), handler(cs.finish))
	router.Handle(Relay.Topic(Hanging), handler(cs.hang))
	router.Handle(Relay.Topic(Sibling), handler(cs.hang))
	router.Handle(Relay.Topic(Sibling), handler(cs.finish))
	cfg.Concurrency = slowConnections
	router.Handle(Relay.Topic(Slow), cs.Consumer(Relay, Slow, cfg))
	return &router
}

// Consumer returns a transactional dedup consumer of a class.
func (cs *Chores) Consumer(path Path, class Class, cfg dedup.Config) onceward.Handler {
	consumer := books.Must(dedup.NewConsumer(cs.db, path.Topic(class), func(ctx context.Context, _ pgx.Tx, m onceward.Message) error {
		return cs.work(ctx, decode(m))
	}, cfg))
	return func(ctx context.Context, m onceward.Message) error {
		c := decode(m)
		if class == Slow && !cs.board.Has(Held, c.Episode) {
			return nil // what is left of the backlog is not worth a commit each
		}
		if err := consumer.Handle(ctx, m); err != nil || class == Slow {
			return err
		}
		return cs.finish(ctx, c)
	}
}

func decode(m onceward.Message) (c Chore) {
	books.Must(0, json.Unmarshal(m.Payload, &c))
	return c
}

func handler(fn func(context.Context, Chore) error) onceward.Handler {
	return func(ctx context.Context, m onceward.Message) error { return fn(ctx, decode(m)) }
}

func (cs *Chores) work(ctx context.Context, c Chore) error {
	if c.Poison && cs.board.Has(Held, c.Episode) {
		cs.board.Set(Died, strconv.Itoa(os.Getpid()))
		os.Exit(1)
	}
	if c.Class == Slow {
		return cs.stall(ctx, c, time.After(slowCall))
	}
	return nil
}

func (cs *Chores) hang(ctx context.Context, c Chore) error {
	if c.N%2 == 1 {
		ctx = context.WithoutCancel(ctx)
	}
	return cs.stall(ctx, c, nil)
}

func (cs *Chores) stall(ctx context.Context, c Chore, enough <-chan time.Time) error {
	if !cs.board.Has(Held, c.Episode) {
		return nil
	}
	cs.board.Set(Began, c.Episode+"."+string(c.Path))
	select {
	case <-enough:
	case <-cs.over(c.Episode):
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

func (cs *Chores) finish(_ context.Context, c Chore) error {
	cs.board.Set(Done, c.Name())
	return nil
}

// over returns a channel that closes when an episode is no longer held.
func (cs *Chores) over(episode string) <-chan struct{} {
	stored, watched := cs.episodes.LoadOrStore(episode, make(chan struct{}))
	over := stored.(chan struct{})
	if !watched {
		go func() {
			for cs.board.Has(Held, episode) {
				time.Sleep(poll)
			}
			close(over)
		}()
	}
	return over
}
