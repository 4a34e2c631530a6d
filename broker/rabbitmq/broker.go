package rabbitmq

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/hooks"
)

// Config adjusts a [Broker]. The zero value is ready for production.
type Config struct {
	_ compat.Settings

	// Exchange names the durable topic exchange, which is declared on
	// connecting. The default is "onceward".
	Exchange string

	// Timeout is how long the broker may take to accept a connection or to
	// confirm a message before the connection is given up. The default is 15 seconds.
	Timeout time.Duration

	// TLS configures an amqps:// connection. The default trusts the system's
	// roots, or the files that the URL's parameters name.
	TLS *tls.Config

	// Logger defaults to slog.Default.
	Logger *slog.Logger

	// Observer sees each delivery to a [Consumer] as an [onceward.OpReceive],
	// under the queue's name.
	Observer onceward.Observer
}

// Broker is one exchange on a RabbitMQ server, and an [onceward.Publisher] to
// it. It is safe for concurrent use.
type Broker struct {
	url   string
	cfg   Config
	hooks hooks.Hooks

	life    context.Context // ends at Close
	end     context.CancelCauseFunc
	running sync.WaitGroup

	inFlight chan struct{} // a semaphore for publishes
	alone    chan struct{} // a semaphore for publishes on a channel of their own

	mu         sync.Mutex
	publishing *publishConn
}

var errClosed = errors.New("the Broker is closed")

// New returns the broker at an amqp:// or amqps:// URL. It connects on first
// use, and again whenever the connection is lost, so the server need not be up yet.
func New(url string, cfg Config) (*Broker, error) {
	cfg.Exchange = cmp.Or(cfg.Exchange, "onceward")
	err := cmp.Or(
		checkURL(url),
		check.Name("Exchange", cfg.Exchange, maxShortString),
		check.Default("Timeout", &cfg.Timeout, 15*time.Second),
	)
	if err == nil && cfg.TLS != nil && !strings.HasPrefix(strings.ToLower(url), "amqps:") {
		err = check.Invalid("TLS is set, so the URL must start with amqps://")
	}
	if err != nil {
		return nil, fmt.Errorf("rabbitmq: %w", err)
	}
	b := &Broker{
		url:      url,
		cfg:      cfg,
		hooks:    hooks.New(cfg.Logger, cfg.Observer),
		inFlight: make(chan struct{}, maxInFlight),
		alone:    make(chan struct{}, maxAlone),
	}
	b.life, b.end = context.WithCancelCause(context.Background())
	return b, nil
}

// Close ends the publishes in flight as unavailable, and disconnects. It takes
// about a second at most, whatever the server does. Stop relays and consumers
// first.
func (b *Broker) Close() error {
	b.mu.Lock()
	b.end(errClosed)
	b.mu.Unlock()
	b.running.Wait()
	return nil
}

func (b *Broker) declareExchange(ch *amqp.Channel) error {
	declare := ch.ExchangeDeclare
	if strings.HasPrefix(b.cfg.Exchange, "amq.") {
		declare = ch.ExchangeDeclarePassive // the server's own, which nobody may declare
	}
	if err := declare(b.cfg.Exchange, amqp.ExchangeTopic, true, false, false, false, nil); err != nil {
		return fmt.Errorf("declare exchange %q: %w", b.cfg.Exchange, err)
	}
	return nil
}
