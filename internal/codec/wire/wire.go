// Package wire maps a message to the flat string metadata that brokers carry,
// and back, without loss. Other programs read these names, so they never change.
package wire

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"iter"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
)

const (
	// Prefix starts every name that is the library's own.
	Prefix = "onceward_"
	// Topic names the topic, which outlives the routing key that a retry replaces.
	Topic = Prefix + "topic"

	key         = Prefix + "key"
	createdAt   = Prefix + "created_at"
	causationID = Prefix + "causation_id"
	escaped     = Prefix + "headers"

	correlationID = "correlation_id" // as in Watermill's middleware
	traceParent   = "traceparent"
	traceState    = "tracestate"
)

// Encode calls set for each piece of m's metadata. The id and the payload are
// left to the transport, which has places for them.
func Encode(m onceward.Message, set func(name, value string)) {
	// Headers that cannot travel as they are go together in one value: a prefix
	// on each could make its name too long for AMQP.
	var awkward map[string]string
	for name, value := range m.Headers {
		if !reserved(name) && utf8.ValidString(value) {
			set(name, value)
			continue
		}
		if awkward == nil {
			awkward = map[string]string{}
		}
		awkward[name] = value
	}
	if awkward != nil {
		set(escaped, base64.StdEncoding.EncodeToString(envelope.Pack(awkward, onceward.Origin{})))
	}
	if !m.CreatedAt.IsZero() {
		set(createdAt, m.CreatedAt.UTC().Format(time.RFC3339Nano))
	}
	for _, field := range [...]struct{ name, value string }{
		{Topic, m.Topic},
		{key, m.Key},
		{correlationID, m.Origin.CorrelationID},
		{causationID, m.Origin.CausationID},
		{traceParent, m.Origin.TraceParent},
		{traceState, m.Origin.TraceState},
	} {
		if field.value != "" {
			set(field.name, field.value)
		}
	}
}

// Decode fills m from metadata, keeping what metadata says nothing of. An error
// is permanent, and leaves in m all that could be read.
func Decode(metadata iter.Seq2[string, string], m *onceward.Message) (err error) {
	setHeader := func(name, value string) {
		if m.Headers == nil {
			m.Headers = map[string]string{}
		}
		m.Headers[name] = value
	}
	for name, value := range metadata {
		var damage error
		switch name {
		case Topic:
			m.Topic = value
		case key:
			m.Key = value
		case correlationID:
			m.Origin.CorrelationID = value
		case causationID:
			m.Origin.CausationID = value
		case traceParent:
			m.Origin.TraceParent = value
		case traceState:
			m.Origin.TraceState = value
		case createdAt:
			m.CreatedAt, damage = parseTime(value)
		case escaped:
			damage = unescape(value, setHeader)
		default:
			if !reserved(name) {
				setHeader(name, value)
			}
		}
		if damage != nil {
			err = fmt.Errorf("header %s cannot be read: %w", name, damage)
		}
	}
	if m.ID == "" {
		err = cmp.Or(err, fmt.Errorf("%w: the message has no id", onceward.ErrInvalid))
	}
	return onceward.Permanent(err)
}

// parseTime refuses a time whose offset takes it out of the years that Encode,
// and JSON, can write in UTC.
func parseTime(value string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339Nano, value)
	if year := t.UTC().Year(); year < 0 || year > 9999 {
		return time.Time{}, fmt.Errorf("its year in UTC is %d, and must be from 0 to 9999", year)
	}
	return t, err
}

func unescape(value string, setHeader func(name, value string)) error {
	packed, err := base64.StdEncoding.DecodeString(value)
	if err != nil {
		return err
	}
	var m onceward.Message
	if err := envelope.Unpack(packed, &m); err != nil {
		return err
	}
	for name, value := range m.Headers {
		setHeader(name, value)
	}
	return nil
}

func reserved(name string) bool {
	return name == correlationID || name == traceParent || name == traceState ||
		strings.HasPrefix(name, Prefix) || strings.HasPrefix(name, "_watermill_") || BrokerOwned(name)
}

// BrokerOwned reports whether RabbitMQ writes the header itself, or routes by it.
func BrokerOwned(name string) bool {
	switch name {
	case "CC", "BCC", "x-death", "x-delivery-count", "x-acquired-count":
		return true
	}
	return strings.HasPrefix(name, "x-first-death-") || strings.HasPrefix(name, "x-last-death-")
}
