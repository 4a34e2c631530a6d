package main

import (
	"maps"
	"slices"
	"unicode/utf8"

	"github.com/onceward/onceward"
)

// contentView is what showing a message adds to its row in a list.
type contentView struct {
	CausationID   string            `json:"causation_id"`
	Headers       map[string]string `json:"headers"`
	Payload       *string           `json:"payload"` // null unless it is UTF-8
	PayloadBase64 []byte            `json:"payload_base64"`
}

func viewContent(m onceward.Message) contentView {
	v := contentView{m.Origin.CausationID, map[string]string{}, nil, append([]byte{}, m.Payload...)}
	maps.Copy(v.Headers, m.Headers)
	if utf8.Valid(m.Payload) {
		v.Payload = new(string(m.Payload))
	}
	return v
}

// writeMessage writes the rows that say where m stands, and then all of m.
func writeMessage(s *sheet, rows [][]any, m onceward.Message, lastError string) {
	rows = append(rows, [][]any{{"Topic", m.Topic}, {"Key", m.Key}, {"Correlation id", m.Origin.CorrelationID}, {"Causation id", m.Origin.CausationID}}...)
	for _, header := range slices.Sorted(maps.Keys(m.Headers)) {
		rows = append(rows, []any{"Header", header + ": " + m.Headers[header]})
	}
	s.table(rows)
	s.section("Error", lastError)
	s.section("Payload", string(m.Payload))
}
