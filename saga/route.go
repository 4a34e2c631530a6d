package saga

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/exactjson"
)

// Route is a [Process]'s handler for one topic or time-out. Make one with
// [StartOn], [On] or [OnTimeout].
//
// A handler changes the state and calls the methods of its [Turn]. It may run
// again after a conflict or a crash, so it should have no other effect, except
// through [InTurn]. An error or a panic discards what it did. Its context ends after
// at most 30 s.
type Route[S any] struct {
	topic   string
	timeout bool
	starts  bool

	// bind decodes a payload, and returns its key and its handler.
	bind func(payload []byte) (key string, handle func(context.Context, *Turn[S]) error, err error)
}

// timeoutPrefix makes a time-out's name into the topic of its message.
const timeoutPrefix = "timeout:"

// On handles a topic whose payload is an M in JSON, or any bytes if M is
// []byte. key says which instance a message is for. If that one is not live,
// the message goes to [ProcessConfig.OnNotFound].
func On[S, M any](topic string, key func(M) string, handle func(ctx context.Context, t *Turn[S], m M) error) Route[S] {
	if key == nil || handle == nil {
		return Route[S]{topic: topic}
	}
	return Route[S]{topic: topic, bind: func(payload []byte) (string, func(context.Context, *Turn[S]) error, error) {
		var m M
		if raw, ok := any(&m).(*[]byte); ok {
			*raw = payload
		} else if err := exactjson.Unmarshal(payload, &m); err != nil {
			return "", nil, fmt.Errorf("the payload does not fit %T: %w", m, err)
		}
		return key(m), func(ctx context.Context, t *Turn[S]) error { return handle(ctx, t, m) }, nil
	}}
}

// StartOn is [On] for a topic that starts an instance, with the zero state, if
// its key has no live one.
func StartOn[S, M any](topic string, key func(M) string, handle func(ctx context.Context, t *Turn[S], m M) error) Route[S] {
	r := On(topic, key, handle)
	r.starts = true
	return r
}

// OnTimeout handles the time-outs that [Turn.RequestTimeout] sets under a name,
// which is written like a step's. P is the type of their payload.
func OnTimeout[S, P any](name string, handle func(ctx context.Context, t *Turn[S], payload P) error) Route[S] {
	r := Route[S]{topic: timeoutPrefix + name, timeout: true}
	if handle != nil {
		r.bind = func(payload []byte) (string, func(context.Context, *Turn[S]) error, error) {
			return "", func(ctx context.Context, t *Turn[S]) error {
				var p P
				if err := exactjson.Unmarshal(payload, &p); err != nil {
					return onceward.Permanent(fmt.Errorf("the payload does not fit %T: %w", p, err))
				}
				return handle(ctx, t, p)
			}, nil
		}
	}
	return r
}

// Turn is an instance of a [Process] while it handles one message or time-out.
// Its state, its messages, its time-outs and the mark that the message was
// handled are one commit. It is valid until the handler returns.
type Turn[S any] struct {
	// State is the instance's, to be changed in place.
	State S

	// Key is what the instance's messages are correlated by.
	Key string

	// Message is what is being handled. A time-out's topic is "timeout:" and
	// its name, and a cancel's is "hook:cancel".
	Message onceward.Message

	sent      []onceward.Message
	timeouts  []timeoutRequest
	withdrawn []string
	completed bool
	started   bool
	parked    error
	loan      *loan // nil unless the handler is running
}

type timeoutRequest struct {
	name    string
	after   time.Duration
	payload []byte
	err     error
}

// Send enqueues messages in the outbox.
func (t *Turn[S]) Send(msgs ...onceward.Message) { t.sent = append(t.sent, msgs...) }

// RequestTimeout has the [OnTimeout] handler with this name called once, after
// a wait on the database's clock, with payload as it comes back from JSON. The
// time-out belongs to this instance, and never to a later one with its key.
func (t *Turn[S]) RequestTimeout(name string, after time.Duration, payload any) {
	data, err := json.Marshal(payload)
	t.timeouts = append(t.timeouts, timeoutRequest{name, max(after, 0), data, err})
}

// CancelTimeout withdraws this instance's pending time-outs with this name, even one
// that is due and that a worker has taken up. That includes those requested earlier
// in this turn, and not later, so a [Turn.RequestTimeout] after it resets the wait.
// One that is already parked as a dead letter stays, and can be replayed.
func (t *Turn[S]) CancelTimeout(name string) {
	t.timeouts = slices.DeleteFunc(t.timeouts, func(r timeoutRequest) bool { return r.name == name })
	if !slices.Contains(t.withdrawn, name) {
		t.withdrawn = append(t.withdrawn, name)
	}
}

// Park asks for an operator. The turn commits, and leaves the instance [StatusStuck]
// with err as its error, even if it also calls Complete. The instance still takes
// messages and time-outs. It is stuck until a later turn completes it, or until
// [Instances.Resume] or [Instances.Cancel].
//
// In [ProcessConfig.OnCancel], and in OnNotFound without Start, no instance is live.
// There Park is like returning [onceward.Permanent]: the message becomes a dead letter.
func (t *Turn[S]) Park(err error) {
	if t.parked = safe.Error(err); err == nil {
		t.parked = errors.New("the process asked for an operator")
	}
}

// Complete ends the instance. Its key is then free to start another.
func (t *Turn[S]) Complete() { t.completed = true }

// Start begins a new instance for the key, with the Turn's state. Outside
// [ProcessConfig.OnNotFound] it does nothing.
func (t *Turn[S]) Start() { t.started = true }

// NotFound says why a message or a time-out has no live instance.
type NotFound[S any] struct {
	_ compat.Keyed

	// Completed is false if the key never started an instance, or its last one
	// has been pruned. It is always true for a time-out.
	Completed bool

	// Final is the state that the instance ended with, unless it was pruned.
	Final S

	// Timeout says that it is a time-out that came late, and not a message.
	Timeout bool
}
