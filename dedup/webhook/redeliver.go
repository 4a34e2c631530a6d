package webhook

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/work/loop"
)

// bounds limit the work that is done for senders that have hung up.
type bounds struct {
	try    time.Duration // for one try, if the request has no deadline
	linger time.Duration // a try that starts within this runs in ServeHTTP, where Server.Shutdown waits for it
	hold   time.Duration // for all of an event's tries

	events, bytes int // held at once
}

// A default consumer parks an event that always fails, or hangs, well within hold.
var defaultBounds = bounds{try: 30 * time.Second, linger: 10 * time.Second, hold: 2 * time.Hour, events: 1000, bytes: 64 << 20}

// deliver makes the first try, which outlasts the sender's connection. If ctx has
// no deadline, a sender that stays may wait for as long as it likes.
func (h *Handler) deliver(ctx context.Context, m onceward.Message) *problem {
	var cancel context.CancelFunc
	if deadline, ok := ctx.Deadline(); ok {
		ctx, cancel = context.WithDeadline(context.WithoutCancel(ctx), deadline)
	} else {
		ctx, cancel = loop.Grace(ctx, h.bounds.try)
	}
	defer cancel()
	err := h.handle(ctx, m)
	if errors.Is(ctx.Err(), context.Canceled) && errors.Is(err, context.Canceled) {
		err = onceward.Unavailable(err) // it was cut short here, and has not failed
	}
	return problemFor(err)
}

// tryTime is how long each try after the first may take. Those have a deadline,
// since a consumer counts no attempt when its context is merely cancelled.
func (h *Handler) tryTime(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) > 0 {
		return time.Until(deadline)
	}
	return h.bounds.try
}

// redelivery is an event that is to be tried again in its sender's place.
type redelivery struct {
	*Handler
	message onceward.Message
	tryTime time.Duration
	giveUp  time.Time
	tries   int
	last    *problem // nil once the event is settled
}

// redeliver takes over an event whose sender cannot hear that it should retry.
// It returns the latest answer, and may leave later tries to a goroutine.
func (h *Handler) redeliver(ctx context.Context, m onceward.Message, tryTime time.Duration, p *problem) *problem {
	ctx = context.WithoutCancel(ctx)
	d := &redelivery{Handler: h, message: m, tryTime: tryTime, giveUp: time.Now().Add(h.bounds.hold), last: p}
	switch err := h.held.add(m, h.bounds); {
	case errors.Is(err, errHeldAlready):
		return p
	case err != nil:
		h.reportLost(ctx, m, errors.Join(err, p.cause))
		return p
	}
	h.cfg.Logger.WarnContext(ctx, "webhook: the sender has gone, so the event is held in memory and tried again", "topic", m.Topic, "id", m.ID)
	if d.tryUntil(ctx, time.Now().Add(h.bounds.linger)); !d.due(d.giveUp) {
		d.end(ctx)
		return d.last
	}
	p = d.last
	go func() {
		defer d.end(ctx)
		d.tryUntil(ctx, d.giveUp)
	}()
	return p
}

// due reports whether another try is wanted, and would start before end.
func (d *redelivery) due(end time.Time) bool {
	return d.last.retryable() && d.wait() < time.Until(end)
}

// wait is what the handler asked for, but never so little as to spin.
func (d *redelivery) wait() time.Duration {
	const least = 100 * time.Millisecond
	if d.last.wait > 0 {
		return max(d.last.wait, least)
	}
	return min(least<<min(d.tries, 10), time.Minute)
}

func (d *redelivery) tryUntil(ctx context.Context, end time.Time) {
	for ; d.due(end); d.tries++ {
		time.Sleep(d.wait())
		try, cancel := context.WithTimeout(ctx, d.tryTime)
		d.last = problemFor(safe.Call(func() error { return d.handle(try, d.message) }))
		cancel()
	}
}

func (d *redelivery) end(ctx context.Context) {
	d.held.remove(d.message)
	if d.last != nil {
		d.reportLost(ctx, d.message, d.last.cause)
		return
	}
	d.cfg.Logger.InfoContext(ctx, "webhook: a held event is now applied or parked", "topic", d.message.Topic, "id", d.message.ID)
}

func (h *Handler) reportLost(ctx context.Context, m onceward.Message, err error) {
	h.cfg.Logger.ErrorContext(ctx, "webhook: an event whose sender has gone is no longer held: unless its consumer has stored it, have it sent again",
		"topic", m.Topic, "id", m.ID, "error", err)
}

func (p *problem) retryable() bool { return p != nil && p.status == http.StatusServiceUnavailable }

// heldEvents counts the events that are waiting for another try.
type heldEvents struct {
	mu    sync.Mutex
	ids   map[string]bool
	bytes int
}

var errHeldAlready = errors.New("a copy of the event is held")

func (e *heldEvents) add(m onceward.Message, b bounds) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.ids[m.ID]:
		return errHeldAlready
	case len(e.ids) >= b.events, len(e.ids) > 0 && e.bytes+len(m.Payload) > b.bytes:
		return fmt.Errorf("there is no room beside the %d events, of %d bytes, that are held", len(e.ids), e.bytes)
	case e.ids == nil:
		e.ids = map[string]bool{}
	}
	e.ids[m.ID] = true
	e.bytes += len(m.Payload)
	return nil
}

func (e *heldEvents) remove(m onceward.Message) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.ids, m.ID)
	e.bytes -= len(m.Payload)
}
