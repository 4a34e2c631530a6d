package dedup_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func refuse(context.Context, onceward.Message) error { return onceward.Permanent(errBoom) }

func TestDeadLetters(t *testing.T) {
	whole := onceward.Message{
		ID: "m1", Topic: "t", Key: "k", Headers: map[string]string{"h": "\xff\x00"}, Payload: []byte{0, 0xff, '\''},
		Origin:    onceward.Origin{CorrelationID: "a", CausationID: "b", TraceParent: "c", TraceState: "d"},
		CreatedAt: time.Date(2020, 1, 2, 3, 4, 5, 6, time.UTC),
	}
	park := func(t *testing.T, f form, group string, m onceward.Message) {
		require.NoError(t, f.consumer(group, refuse, dedup.Config{}).Handle(t.Context(), m))
	}
	eachForm(t, []promise{
		{"pages cover one group or all", func(t *testing.T, f form, _ string) {
			for _, name := range []string{"a/1", "a/2", "a/3", "b/1", "b/2"} {
				park(t, f, name[:1], onceward.Message{ID: name[2:]})
			}
			for group, want := range map[string]string{"": "a1 a2 | a3 b1 | b2 |", "a": "a1 a2 | a3 |", "b": "b1 b2 |", "c": "|"} {
				var got []string
				for page := (onceward.Page{Limit: 2}); ; {
					letters, next, err := f.letters.List(t.Context(), group, page)
					require.NoError(t, err)
					for _, l := range letters {
						got = append(got, l.Group+l.Message.ID)
					}
					if got, page.After = append(got, "|"), next; next == "" {
						break
					}
				}
				require.Equal(t, want, strings.Join(got, " "))
			}
			_, _, err := f.letters.List(t.Context(), "", onceward.Page{After: "nonsense"})
			require.ErrorIs(t, err, onceward.ErrInvalid)
		}},
		{"the whole message is kept and replayed once", func(t *testing.T, f form, group string) {
			park(t, f, group, whole)
			letter, err := f.letters.Get(t.Context(), group, "m1")
			require.NoError(t, err)
			require.WithinDuration(t, time.Now(), letter.ParkedAt, time.Hour)
			require.Equal(t, onceward.DeadLetter{Message: whole, Group: group, Attempts: 1, Error: "boom", ParkedAt: letter.ParkedAt}, letter)

			got := make(chan onceward.Message, 8)
			c := f.consumer(group, func(_ context.Context, m onceward.Message) error {
				got <- m
				return nil
			}, dedup.Config{})
			require.NoError(t, f.letters.Replay(t.Context(), group, "m1"))
			require.ErrorIs(t, f.letters.Replay(t.Context(), group, "m1"), onceward.ErrNotFound)
			require.Empty(t, f.parked(t, group))
			stops := []func(){testdb.Start(t, c.Run), testdb.Start(t, c.Run)}
			require.Equal(t, whole, testdb.Receive(t, got))
			for _, stop := range stops {
				stop()
			}
			require.NoError(t, c.Handle(t.Context(), whole))
			require.Empty(t, got)
		}},
		{"a replay has all its attempts and can be parked again", func(t *testing.T, f form, group string) {
			park(t, f, group, whole)
			h := returning(errBoom, errBoom, errBoom)
			require.NoError(t, f.letters.Replay(t.Context(), group, "m1"))
			stop := testdb.Start(t, f.consumer(group, h.handle, dedup.Config{MaxAttempts: 3, Backoff: atOnce}).Run)
			f.await(t, group, 2, onceward.OutcomeParked)
			stop()
			require.Equal(t, 3, h.count())
			require.Equal(t, whole, f.parked(t, group)[0].Message)
		}},
		{"a discarded message stays seen", func(t *testing.T, f form, group string) {
			park(t, f, group, whole)
			require.ErrorIs(t, f.letters.Discard(t.Context(), "another", "m1"), onceward.ErrNotFound)
			require.NoError(t, f.letters.Discard(t.Context(), group, "m1"))
			h := returning()
			require.NoError(t, f.consumer(group, h.handle, dedup.Config{}).Handle(t.Context(), whole))
			require.Zero(t, h.count())
			_, err := f.letters.Get(t.Context(), group, "m1")
			require.ErrorIs(t, err, onceward.ErrNotFound)
			require.ErrorIs(t, f.letters.Replay(t.Context(), group, "m1"), onceward.ErrNotFound)
		}},
		{"unfit messages are parked apart with the reason", func(t *testing.T, f form, group string) {
			long := strings.Repeat("x", 5000)
			cases := []struct {
				m      onceward.Message
				reason string
			}{
				{onceward.Message{Payload: []byte("same")}, "message id is required"},
				{onceward.Message{Payload: []byte("same")}, "message id is required"},
				{message(long + "1"), "message id is 5001 bytes"},
				{message(long + "2"), "message id is 5001 bytes"},
				{message("\xff"), "message id is not valid UTF-8"},
				{message("\x00"), "message id contains a NUL"},
				{onceward.Message{ID: "a", Topic: long, Payload: []byte("a")}, "message topic is 5000 bytes"},
				{onceward.Message{ID: "b", Topic: "\x00", Payload: []byte("b")}, "message topic contains a NUL"},
				{onceward.Message{ID: "c", Payload: make([]byte, 4<<20+1)}, "message payload is 4194305 bytes"},
			}
			h := returning()
			c := f.consumer(group, h.handle, dedup.Config{})
			for _, tc := range cases {
				require.NoError(t, deliver(t.Context(), c, tc.m))
			}
			require.Zero(t, h.count())
			letters := f.parked(t, group)
			require.Len(t, letters, len(cases))
			for i, tc := range cases {
				require.Contains(t, letters[i].Error, tc.reason)
				require.Equal(t, tc.m.Topic, letters[i].Message.Topic)
				require.Equal(t, tc.m.Payload, letters[i].Message.Payload)
			}
			require.Equal(t, long+"1", letters[2].Message.Headers["onceward-original-id"])

			require.NoError(t, f.letters.Replay(t.Context(), group, letters[6].Message.ID))
			testdb.Start(t, c.Run)
			f.await(t, group, 1, onceward.OutcomeDone)
		}},
	})
}
