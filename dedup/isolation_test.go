package dedup_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestATopicLeavesASlotForTheGroupsOtherTopics(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct{ concurrency, share int }{
		"by default, from the start":                {0, 14},
		"of a chosen number, once there are others": {4, 3},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := testdb.New(t, testdb.SQLite)
			entered, release := make(chan struct{}, 20), make(chan struct{})
			c := sqlForm(t, db, db.URL, sqlForms["leased"]).consumer("g", func(_ context.Context, m onceward.Message) error {
				if m.Topic == "slow" {
					entered <- struct{}{}
					<-release
				}
				return nil
			}, dedup.Config{Concurrency: tt.concurrency, Backoff: atOnce})
			if tt.concurrency != 0 {
				require.NoError(t, deliver(t.Context(), c, message("first")))
			}

			var slow []<-chan error
			for i := range cap(entered) {
				slow = append(slow, inBackground(func() error { return deliver(t.Context(), c, onceward.Message{ID: fmt.Sprint(i), Topic: "slow"}) }))
			}
			for range tt.share {
				testdb.Receive(t, entered)
			}
			require.NoError(t, deliver(t.Context(), c, message("second")))
			require.Empty(t, entered)
			close(release)
			for _, done := range slow {
				require.NoError(t, testdb.Receive(t, done))
			}
		})
	}
}

func TestAMessageThatIsSlowToWriteIsParked(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.Pgx)
	db.Exec(t, `CREATE FUNCTION {slow}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(5.1); RETURN NEW; END $$`)
	db.Exec(t, `CREATE TRIGGER slow BEFORE INSERT ON {dedup_parked} FOR EACH ROW EXECUTE FUNCTION {slow}()`)
	f := sqlForm(t, db, db.URL, sqlForms["single"])
	refuse := func(context.Context, onceward.Message) error { return onceward.Permanent(errBoom) }
	require.NoError(t, deliver(t.Context(), f.consumer("g", refuse, dedup.Config{Backoff: atOnce}), message("large")))
	require.Len(t, f.parked(t, "g"), 1)
}

func TestAReplayThatIgnoresItsContextHoldsBackNoOther(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	f := sqlForm(t, db, db.URL, sqlForms["leased"])
	refusing := f.consumer("g", func(context.Context, onceward.Message) error { return onceward.Permanent(errBoom) }, dedup.Config{})
	for _, id := range []string{"deaf", "next"} {
		require.NoError(t, deliver(t.Context(), refusing, message(id)))
	}

	entered, release := make(chan string, 64), make(chan struct{})
	stop := testdb.Start(t, f.consumer("g", func(_ context.Context, m onceward.Message) error {
		if entered <- m.ID; m.ID == "deaf" {
			<-release
		}
		return nil
	}, dedup.Config{ReplayTimeout: time.Second}).Run)
	for _, id := range []string{"deaf", "next"} {
		require.NoError(t, dedup.NewDeadLetters(db.Store).Replay(t.Context(), "g", id))
		require.Equal(t, id, testdb.Receive(t, entered))
	}
	stop()
	close(release)
	f.await(t, "g", 2, onceward.OutcomeDone)
}
