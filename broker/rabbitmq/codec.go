package rabbitmq

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"strconv"
	"time"

	wmamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/wire"
)

// Every header that we write is a string: watermill-amqp reads no other kind.
const (
	headerID       = wmamqp.DefaultMessageUUIDHeaderKey
	headerPublish  = wire.Prefix + "tag"
	headerAttempts = wire.Prefix + "attempts"
	headerError    = wire.Prefix + "error"
	headerParkedAt = wire.Prefix + "parked_at"
)

// maxShortString is AMQP's limit on names, routing keys and most properties.
const maxShortString = 255

func encode(m onceward.Message) (amqp.Publishing, error) {
	err := check.Name("message topic", m.Topic, maxShortString)
	if m.ID == "" {
		err = check.Invalid("message id is required")
	}
	headers := make(amqp.Table, len(m.Headers)+6)
	headers[headerID] = m.ID
	wire.Encode(m, func(name, value string) {
		err = cmp.Or(err, check.Size("message header name", len(name), maxShortString))
		headers[name] = value
	})
	p := amqp.Publishing{Headers: headers, DeliveryMode: amqp.Persistent, Body: m.Payload}
	if len(m.ID) <= maxShortString {
		p.MessageId = m.ID
	}
	return p, onceward.Permanent(err)
}

// decode reads a delivery from any producer. With an error it still returns all
// that it could read.
func decode(d *amqp.Delivery) (onceward.Message, error) {
	m := onceward.Message{
		ID:        cmp.Or(text(d.Headers[headerID]), d.MessageId),
		Topic:     d.RoutingKey,
		Payload:   d.Body,
		Origin:    onceward.Origin{CorrelationID: d.CorrelationId},
		CreatedAt: d.Timestamp,
	}
	err := wire.Decode(func(yield func(name, value string) bool) {
		for name, value := range d.Headers {
			if !wire.BrokerOwned(name) && !yield(name, text(value)) {
				return
			}
		}
	}, &m)
	return m, err
}

func attempts(d *amqp.Delivery) int {
	n, err := strconv.ParseUint(text(d.Headers[headerAttempts]), 10, 30)
	if err != nil {
		return 0
	}
	return int(n)
}

// text renders a header of any AMQP type.
func text(value any) string {
	switch v := value.(type) {
	case nil:
		return ""
	case string:
		return v
	case []byte:
		return string(v)
	case time.Time:
		return v.UTC().Format(time.RFC3339)
	case amqp.Table, []any, amqp.Decimal:
		if b, err := json.Marshal(v); err == nil {
			return string(b)
		}
	}
	return fmt.Sprint(value)
}

// redirect addresses a copy of d to one queue, with no record of past failures.
//
// The server's own headers are left out: with x-death it would take a second
// retry for a cycle and drop it, and with CC it would copy it to other queues.
// So are the expiration, and the user id, which only that user may send.
func redirect(d *amqp.Delivery, topic, queue string) outgoing {
	headers := make(amqp.Table, len(d.Headers)+4)
	maps.Copy(headers, d.Headers)
	maps.DeleteFunc(headers, func(name string, _ any) bool {
		return wire.BrokerOwned(name) || name == headerAttempts || name == headerError || name == headerParkedAt
	})
	headers[wire.Topic] = topic
	return outgoing{key: queue, Publishing: amqp.Publishing{
		Headers:         headers,
		DeliveryMode:    amqp.Persistent,
		ContentType:     d.ContentType,
		ContentEncoding: d.ContentEncoding,
		Priority:        d.Priority,
		CorrelationId:   d.CorrelationId,
		ReplyTo:         d.ReplyTo,
		MessageId:       d.MessageId,
		Timestamp:       d.Timestamp,
		Type:            d.Type,
		AppId:           d.AppId,
		Body:            d.Body,
	}}
}

// headerFrameSize is an upper bound on the frame that carries p's properties.
func headerFrameSize(p amqp.Publishing) int {
	const fixed = 128 // framing, the small properties and the publish tag
	return fixed + fieldSize(p.Headers) + len(p.ContentType) + len(p.ContentEncoding) +
		len(p.CorrelationId) + len(p.ReplyTo) + len(p.MessageId) + len(p.Type) + len(p.AppId)
}

func fieldSize(value any) int {
	size := 5 // a type and a length
	switch v := value.(type) {
	case string:
		size += len(v)
	case []byte:
		size += len(v)
	case []any:
		for _, item := range v {
			size += fieldSize(item)
		}
	case amqp.Table:
		for name, item := range v {
			size += 1 + len(name) + fieldSize(item)
		}
	default:
		size = 9 // a type and the widest number
	}
	return size
}
