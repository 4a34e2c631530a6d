package wire_test

import (
	"maps"
	"math/rand/v2"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/wire"
)

func TestAnyMessageSurvivesTheRoundTrip(t *testing.T) {
	names := rapid.OneOf(rapid.StringN(1, 8, -1), rapid.SampledFrom([]string{
		"traceparent", "tracestate", "correlation_id", "onceward_topic", "onceward_headers",
		"onceward_created_at", "_watermill_message_uuid", "x-death", "x-first-death-queue", "CC",
	}))
	values := rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })
	check := rapid.MakeFuzz(func(t *rapid.T) {
		sent := onceward.Message{
			ID:        "id",
			Topic:     rapid.String().Draw(t, "topic"),
			Key:       rapid.String().Draw(t, "key"),
			Headers:   rapid.MapOfN(names, values, 1, 8).Draw(t, "headers"),
			Origin:    rapid.Make[onceward.Origin]().Draw(t, "origin"),
			CreatedAt: time.Unix(0, rapid.Int64().Draw(t, "time")).UTC(),
		}
		metadata := map[string]string{}
		wire.Encode(sent, func(name, value string) {
			require.NotContains(t, metadata, name)
			require.True(t, utf8.ValidString(value), "a transport that uses JSON would garble %q", value)
			require.False(t, wire.BrokerOwned(name), name)
			metadata[name] = value
		})
		got := onceward.Message{ID: "id"}
		require.NoError(t, wire.Decode(maps.All(metadata), &got))
		require.Equal(t, sent, got)
	})
	random, input := rand.NewChaCha8([32]byte{1}), make([]byte, 32<<10)
	for range 200 {
		_, _ = random.Read(input)
		t.Run("", func(t *testing.T) { check(t, input) })
	}
}

func TestUnreadableMetadataIsAPermanentErrorThatNamesTheCause(t *testing.T) {
	for _, tc := range []struct{ id, name, value, want string }{
		{"", "a", "b", "no id"},
		{"id", "onceward_created_at", "yesterday", "onceward_created_at"},
		{"id", "onceward_headers", "!", "onceward_headers"},
		{"id", "onceward_headers", "Ag==", "damaged"},
	} {
		err := wire.Decode(maps.All(map[string]string{tc.name: tc.value}), &onceward.Message{ID: tc.id})
		require.ErrorIs(t, err, onceward.ErrPermanent)
		require.ErrorContains(t, err, tc.want)
	}
}
