package onceward

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/base/safe"
)

// ErrNoRoute matches the rejection of a message that no handler or queue takes.
var ErrNoRoute = errors.New("no route")

// Router is a [Publisher] that calls handlers in this process. Fed by a relay
// it is durable with no broker: a message stays in the outbox until every
// handler for its topic has succeeded.
//
// The zero Router is ready, and is safe for concurrent use.
type Router struct {
	mu     sync.RWMutex
	routes []route
}

type route struct {
	pattern []string
	handle  Handler
}

// Handle sends the topics that match pattern to h. As in an AMQP binding, a
// topic is words joined by dots; in a pattern "*" stands for one word and "#"
// for any number of them.
func (r *Router) Handle(pattern string, h Handler) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.routes = append(r.routes, route{strings.Split(pattern, "."), h})
}

// Publish calls every matching handler, even if one fails or hangs, and returns when
// they all have. They start in the order they were added: each when the one before
// has returned, or has run for 250 ms. A retry calls them all again, so each should
// be a dedup consumer. It returns [ErrNoRoute] if none matches.
func (r *Router) Publish(ctx context.Context, m Message) error {
	r.mu.RLock()
	routes := r.routes
	r.mu.RUnlock()

	topic := strings.Split(m.Topic, ".")
	var handlers []Handler
	for _, route := range routes {
		if matches(route.pattern, topic) {
			handlers = append(handlers, route.handle)
		}
	}
	if len(handlers) == 0 {
		return fmt.Errorf("onceward: %w: no handler for topic %q", ErrNoRoute, m.Topic)
	}
	return callAll(CausedBy(ctx, m), m, handlers)
}

var errExited = errors.New("a handler ended its goroutine, as t.Fatal does")

func callAll(ctx context.Context, m Message, handlers []Handler) error {
	first := func() error { return handlers[0](ctx, m) }
	if len(handlers) == 1 {
		return safe.Call(first)
	}
	headStart := 250 * time.Millisecond
	if deadline, ok := ctx.Deadline(); ok { // the last is left at least half of the time
		headStart = min(headStart, time.Until(deadline)/time.Duration(2*len(handlers)))
	}
	rest := make(chan error, 1)
	timer := time.AfterFunc(headStart, func() {
		err := errExited
		defer func() { rest <- err }()
		err = callAll(ctx, m, handlers[1:])
	})
	err := safe.Call(first)
	if timer.Stop() {
		return mergeFailures(err, callAll(ctx, m, handlers[1:]))
	}
	return mergeFailures(err, <-rest)
}

func matches(pattern, topic []string) bool {
	if len(pattern) == 0 {
		return len(topic) == 0
	}
	if pattern[0] == "#" {
		return matches(pattern[1:], topic) || len(topic) > 0 && matches(pattern, topic[1:])
	}
	return len(topic) > 0 && (pattern[0] == "*" || pattern[0] == topic[0]) && matches(pattern[1:], topic[1:])
}

// mergeFailures keeps the text of both errors and the marks of only one, so
// that a message is not parked for one handler while another still wants it.
func mergeFailures(a, b error) error {
	if a == nil || b == nil {
		if a == nil {
			return b
		}
		return a
	}
	if patience(b) > patience(a) {
		a, b = b, a
	}
	return fmt.Errorf("%w; %s", a, b.Error())
}

// patience ranks an error by how long it keeps a message from being parked.
func patience(err error) int {
	_, later := errors.AsType[*RetryError](err)
	switch {
	case later:
		return 3
	case errors.Is(err, ErrUnavailable):
		return 2
	case errors.Is(err, ErrPermanent):
		return 0
	}
	return 1
}
