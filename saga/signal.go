package saga

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/exactjson"
)

// Signal names something that a [Saga] can [Await], such as an approval or a
// bank's answer. Its values have type T, and are stored as JSON.
type Signal[T any] struct{ name string }

// NewSignal returns the signal with a name, which is written like a step's.
func NewSignal[T any](name string) Signal[T] { return Signal[T]{name} }

// SignalValue is one value of a [Signal], ready to be sent.
type SignalValue struct {
	name, id string
	payload  []byte
	err      error

	// byOperator says that somebody typed it, and may have misspelled a field.
	byOperator bool
}

// With returns a value to send. A saga takes each id once for this signal, so use
// the id of whatever caused it: the request's idempotency key, or the webhook's id.
func (sig Signal[T]) With(id string, value T) SignalValue {
	v := SignalValue{name: sig.name, id: id}
	err := safe.Call(func() (err error) {
		v.payload, err = json.Marshal(value)
		return err
	})
	if err == nil {
		_, err = decodeSignal[T](v.payload, nil)
	}
	if err != nil {
		v.err = check.Invalid("the signal's value cannot be stored as JSON: %s", err.Error())
	}
	return v
}

// The headers of a signal's message.
const (
	signalIDHeader = "onceward-signal-id"
	operatorHeader = "onceward-signal-by-operator"
)

func decodeSignal[T any](payload []byte, headers map[string]string) (value T, err error) {
	err = safe.Call(func() error {
		if headers[operatorHeader] != "" {
			strict := json.NewDecoder(bytes.NewReader(payload))
			strict.DisallowUnknownFields()
			if err := strict.Decode(new(T)); err != nil {
				return err
			}
		}
		return exactjson.Unmarshal(payload, &value)
	})
	if err != nil {
		return value, fmt.Errorf("the signal does not fit %T: %w", value, err)
	}
	return value, nil
}

// Signal sends a value to key's saga, and returns once that is durable. The saga
// keeps it until a step awaits it. If none does, it goes to the [OnUnused] hook.
//
// Sending an id again does nothing, or returns [ErrConflict] if the value differs.
// So after an error that says nothing else, call Signal again. A saga that is unknown
// gives [onceward.ErrNotFound], and one that has ended gives [ErrEnded]. Then nothing
// is stored, and the hook is not called. A saga accepts 1,000 values of one signal.
func (s *Saga[S, Tx]) Signal(ctx context.Context, key string, v SignalValue) error {
	name := sagaName{s.kind, key}
	s.scheduler.waiters.expect(name)
	err := s.signal(ctx, s.scheduler.sender(), key, v, false)
	if err != nil {
		s.scheduler.waiters.expected(name)
	}
	return s.wrap("signal", err)
}

// SignalTx is [Saga.Signal] in a transaction of yours: the saga gets the value if
// and only if tx commits. It takes no lock on the saga, and never waits for a step.
func (s *Saga[S, Tx]) SignalTx(ctx context.Context, tx Tx, key string, v SignalValue) error {
	return s.wrap("signal", s.signal(ctx, senderOn(s.scheduler.core, s.db.In(tx)), key, v, false))
}

// SignalHandler returns a handler that sends each message to s as a value of sig, for
// a router, a broker's consumer or a webhook. The payload is a T in JSON, key says
// which saga it is for, and the message's id is the signal's.
//
// A message for a saga that has ended goes to the [OnUnused] hook. One for an unknown
// saga fails, and so is tried again, in case it overtook the start. One that is too
// large, does not decode or reuses an id fails with [onceward.Permanent].
func SignalHandler[S, Tx, T any](s *Saga[S, Tx], sig Signal[T], key func(T) string) onceward.Handler {
	return func(ctx context.Context, m onceward.Message) error {
		if s == nil || key == nil {
			return check.Invalid("saga: SignalHandler needs a saga and a key function")
		}
		core := s.scheduler.core
		var to string
		var value T
		err := check.Size("signal", len(m.Payload), core.Limits.PayloadBytes)
		if err == nil {
			value, err = decodeSignal[T](m.Payload, nil)
		}
		if err == nil {
			err = safe.Call(func() error {
				to = key(value)
				return nil
			})
		}
		if err != nil {
			return onceward.Permanent(s.wrap("signal", err))
		}
		err = s.wrap("signal", s.signal(messageOrigin(ctx, m, core.Limits), s.scheduler.sender(), to, SignalValue{name: sig.name, id: m.ID, payload: m.Payload}, true))
		if errors.Is(err, onceward.ErrInvalid) || errors.Is(err, ErrConflict) {
			return onceward.Permanent(err)
		}
		return err
	}
}

// messageOrigin gives ctx the origin of m, unless its transport has, cut to what can be stored.
func messageOrigin(ctx context.Context, m onceward.Message, limits onceward.Limits) context.Context {
	o := cmp.Or(onceward.OriginFrom(ctx), m.Origin)
	o.CorrelationID = check.Storable(cmp.Or(o.CorrelationID, m.Origin.CorrelationID, m.ID), limits.NameBytes)
	if check.Origin(o, limits) != nil {
		o = onceward.Origin{CorrelationID: o.CorrelationID}
	}
	return onceward.WithOrigin(ctx, o)
}

func (s *Saga[S, Tx]) signal(ctx context.Context, via sender, key string, v SignalValue, late bool) error {
	if s.unused == nil || s.unused.signals[v.name] == nil {
		return check.Invalid("no step awaits the signal %.80q", v.name)
	}
	return via.send(ctx, s.kind, key, v, late)
}
