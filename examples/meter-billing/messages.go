package main

import (
	"encoding/json"

	"github.com/onceward/onceward"
)

const (
	// Metering's events.
	topicCreated   = "bill.created"
	topicCancelled = "bill.cancelled"

	// The saga's events.
	topicSucceeded = "billing.succeeded"
	topicFailed    = "billing.failed"

	// Commands to payment, which sends the last to itself.
	topicCharge = "pay.charge"
	topicRefund = "pay.refund"
	topicSettle = "pay.settle"

	// Payment's events.
	topicPaid     = "payment.succeeded"
	topicDeclined = "payment.failed"
	topicRefunded = "payment.refunded"
)

// note is the payload of every message. A topic uses the fields that it needs.
type note struct {
	BillID  string `json:"bill_id"`
	Cents   int64  `json:"cents,omitempty"`
	Payment string `json:"payment,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

func (n note) key() string { return n.BillID }

func (n note) message(topic string) onceward.Message {
	payload, _ := json.Marshal(n) // strings and integers always encode
	return onceward.Message{Topic: topic, Key: n.BillID, Payload: payload}
}

func readNote(m onceward.Message) (n note, err error) {
	err = json.Unmarshal(m.Payload, &n)
	return n, onceward.Permanent(err) // no retry fixes a payload
}
