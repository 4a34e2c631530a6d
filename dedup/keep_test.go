package dedup_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/consume"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestAMessageWhoseSenderHasGone(t *testing.T) {
	orphan := consume.WithSender(context.Background(), func() bool { return true })
	cfg := dedup.Config{MaxAttempts: 2, Backoff: atOnce}
	eachForm(t, []promise{
		{"is applied by Run", func(t *testing.T, f form, group string) {
			h := returning(onceward.RetryAfter(0, errBoom))
			c := f.consumer(group, h.handle, cfg)
			require.ErrorIs(t, c.Handle(orphan, message("a")), errBoom)
			require.Empty(t, f.parked(t, group))
			defer testdb.Start(t, c.Run)()
			f.await(t, group, 1, onceward.OutcomeDone)
			require.NoError(t, c.Handle(t.Context(), message("a")))
			require.Equal(t, 2, h.count())
		}},
		{"is parked when its attempts run out", func(t *testing.T, f form, group string) {
			c := f.consumer(group, returning(errBoom, errBoom).handle, cfg)
			require.ErrorIs(t, c.Handle(orphan, message("a")), errBoom)
			defer testdb.Start(t, c.Run)()
			f.await(t, group, 1, onceward.OutcomeParked)
			letters := f.parked(t, group)
			require.Len(t, letters, 1)
			require.Equal(t, 2, letters[0].Attempts)
			require.Equal(t, message("a").Payload, letters[0].Message.Payload)
		}},
	})
}
