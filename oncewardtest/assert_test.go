package oncewardtest_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

type match = oncewardtest.Match

func TestEnqueuedIsWhatCommittedWhateverTheRelayDoes(t *testing.T) {
	each(t, testEnqueued, testEnqueued)
}

func testEnqueued[Tx any](t *testing.T, db *store.DB[Tx]) {
	whole := onceward.Message{
		ID: "m-1", Topic: "whole", Key: "k", Headers: map[string]string{"a": "b"}, Payload: []byte{0, 0xff},
		Origin: onceward.Origin{CorrelationID: "request", CausationID: "cause"},
	}
	enqueue(t, db, whole, onceward.Message{ID: "m-1", Topic: "same id"}, onceward.Message{Topic: "rejected"})
	require.Error(t, db.InTx(t.Context(), func(ctx context.Context, tx Tx) error {
		return errors.Join(outbox.New(db).Enqueue(ctx, tx, onceward.Message{Topic: "rolled back"}), errors.New("no"))
	}))
	delay(t, db, time.Hour, onceward.Message{Topic: "soon"})
	delay(t, db, 2*day, onceward.Message{Topic: "late"})
	cancelled := delay(t, db, time.Hour, onceward.Message{Topic: "cancelled"})
	require.NoError(t, db.InTx(t.Context(), func(ctx context.Context, tx Tx) error {
		_, err := outbox.New(db).Cancel(ctx, tx, cancelled)
		return err
	}))

	before := oncewardtest.Enqueued(t, db)
	var got []match
	for _, m := range before {
		got = append(got, match{Topic: m.Topic, Delay: m.Delay})
	}
	require.Equal(t, []match{{Topic: "whole"}, {Topic: "same id"}, {Topic: "rejected"}, {Topic: "soon", Delay: time.Hour}, {Topic: "late", Delay: 2 * day}}, got)
	whole.CreatedAt = before[0].CreatedAt
	assert.Equal(t, whole, before[0].Message)

	rejections := []error{onceward.RetryAfter(0, errors.New("not yet")), nil}
	relay(t, db, func(_ context.Context, m onceward.Message) (err error) {
		if m.Topic == "rejected" {
			err, rejections = rejections[0], rejections[1:]
		}
		return err
	})
	oncewardtest.Advance(t, db, day)
	oncewardtest.AwaitDelivered(t, db)
	assert.Equal(t, before, oncewardtest.Enqueued(t, db))
}

func TestAssertionsPassAndFailOnEachField(t *testing.T) {
	t.Parallel()
	db, _ := oncewardtest.SQLite(t, store.Config{})
	enqueue(t, db, onceward.Message{Topic: "raw", Key: "o-1", Payload: []byte("a \x1b[0m")})
	delay(t, db, time.Hour, onceward.Message{
		Topic: "placed", Key: "o-1", Headers: map[string]string{"v": "1", "by": "me"}, Payload: []byte(`{"a":1,"b":2}`),
	})
	for _, c := range []struct {
		name  string
		match match
		found int
		shows string
	}{
		{"a topic", match{Topic: "placed"}, 1, "(matches)"},
		{"some of the headers", match{Headers: map[string]string{"v": "1"}}, 1, `"by":"me"`},
		{"JSON in another order", match{Payload: `{"b": 2, "a": 1}`}, 1, `{"a":1,"b":2}`},
		{"bytes, shown escaped", match{Payload: "a \x1b[0m"}, 1, `"a \x1b[0m"`},
		{"a delay", match{Delay: time.Hour}, 1, "delay 1h0m0s"},
		{"a key that two have", match{Key: "o-1"}, 2, "found 2"},
		{"anything", match{}, 2, "any message"},
		{"another topic", match{Topic: "paid"}, 0, "(differs in topic)"},
		{"another key", match{Key: "o-2"}, 0, "(differs in key)"},
		{"another header", match{Headers: map[string]string{"v": "2"}}, 0, "(differs in headers)"},
		{"an empty header that is missing", match{Headers: map[string]string{"x": ""}}, 0, "(differs in headers)"},
		{"part of the payload", match{Payload: `{"a":1}`}, 0, "(differs in payload)"},
		{"another delay", match{Delay: day}, 0, "(differs in delay)"},
	} {
		t.Run(c.name, func(t *testing.T) {
			one := failure(func(t testing.TB) { oncewardtest.RequireEnqueued(t, db, c.match) })
			awaited := failure(func(t testing.TB) { oncewardtest.AwaitEnqueued(t, db, c.match) })
			none := failure(func(t testing.TB) { oncewardtest.RequireNotEnqueued(t, db, c.match) })
			assert.Equal(t, c.found == 1, one == "", one)
			assert.Equal(t, c.found == 1, awaited == "", awaited)
			assert.Equal(t, c.found == 0, none == "", none)
			for _, text := range slices.DeleteFunc([]string{one, awaited, none}, func(s string) bool { return s == "" }) {
				assert.Contains(t, text, c.shows)
			}
		})
	}
	assert.Equal(t, "placed", oncewardtest.AwaitEnqueued(t, db, match{Delay: time.Hour}).Topic)
}

func TestAFailureStaysShortAndShowsTheNearestMessageFirst(t *testing.T) {
	t.Parallel()
	db, _ := oncewardtest.SQLite(t, store.Config{})
	missing := func(t testing.TB) { oncewardtest.RequireEnqueued(t, db, match{Topic: "placed", Key: "o-1"}) }
	assert.Contains(t, failure(missing), "enqueued:\n  nothing")

	enqueue(t, db, slices.Repeat([]onceward.Message{{Topic: "noise", Payload: []byte(strings.Repeat("x", 1000))}}, 30)...)
	enqueue(t, db, onceward.Message{Topic: "placed", Key: "o-2"})
	text := failure(missing)
	assert.Contains(t, text, "enqueued:\n  "+`#31 topic "placed", key "o-2" (differs in key)`)
	assert.Contains(t, text, "and 700 bytes more")
	assert.Contains(t, text, "and 11 more")
}

func TestADatabaseFromElsewhereIsNotTakenToBeEmpty(t *testing.T) {
	t.Parallel()
	db, remove := exampledb.Open()
	defer remove()
	assert.Contains(t, failure(func(t testing.TB) { oncewardtest.RequireNotEnqueued(t, db, match{}) }), "not made by")
}
