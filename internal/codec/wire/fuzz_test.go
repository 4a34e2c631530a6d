package wire_test

import (
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/wire"
)

func requireSurvives(t *testing.T, sent onceward.Message) {
	t.Helper()
	metadata := map[string]string{}
	wire.Encode(sent, func(name, value string) { metadata[name] = value })
	got := onceward.Message{ID: sent.ID}
	require.NoError(t, wire.Decode(maps.All(metadata), &got))
	sent.CreatedAt, got.CreatedAt = sent.CreatedAt.UTC(), got.CreatedAt.UTC()
	require.Equal(t, sent, got)
}

// Any two strings survive as a message's headers. As a stranger's metadata they
// are either refused for good, or make a message that can be passed on.
func FuzzMetadata(f *testing.F) {
	for _, seed := range [][2]string{
		{"", ""}, {"a", "\xff"}, {"onceward_topic", "t"}, {"traceparent", "p"}, {"x-death", "1"},
		{"onceward_headers", "AQAAAAJDQwH/"}, {"onceward_headers", "AQAAAAJDQw=="},
		{"onceward_created_at", "2026-01-02T03:04:05.678+01:00"},
		{"onceward_created_at", "9999-12-31T23:59:59-01:00"},
		{"onceward_created_at", "0000-01-01T00:00:00+01:00"},
	} {
		f.Add(seed[0], seed[1], int64(1))
	}
	f.Fuzz(func(t *testing.T, name, value string, nanos int64) {
		requireSurvives(t, onceward.Message{
			ID: "id", Topic: name, Key: value, CreatedAt: time.Unix(0, nanos),
			Headers: map[string]string{name: value, value: name},
			Origin:  onceward.Origin{CorrelationID: name, CausationID: value, TraceParent: name + "p", TraceState: value + "s"},
		})

		received := onceward.Message{ID: "id"}
		if err := wire.Decode(maps.All(map[string]string{name: value}), &received); err != nil {
			require.ErrorIs(t, err, onceward.ErrPermanent)
			require.ErrorContains(t, err, name)
			return
		}
		requireSurvives(t, received)
	})
}
