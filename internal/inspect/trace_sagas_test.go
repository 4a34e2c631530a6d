package inspect_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/payouts"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func eachDialect(t *testing.T, test func(*testing.T, *testdb.DB)) {
	t.Parallel()
	testdb.On(t, test, testdb.Pgx, testdb.SQLite)
}

func caused(id, correlation string) onceward.Message {
	return onceward.Message{ID: id, Topic: "mail", Origin: onceward.Origin{CorrelationID: correlation}}
}

func TestEveryRequestThatReachedASagaTellsTheSameStory(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *testdb.DB) {
		s := payouts.Open(t, db)
		id := s.Start(payouts.Payout{Key: "p", CoolOff: time.Hour, Legs: 2})
		s.Start(payouts.Payout{Key: "other"})
		s.Approve("p", "yes")
		s.Reaches(id, saga.StatusWaiting, "check")
		s.Approve("p", "again")
		s.Reaches(id, saga.StatusWaiting, "check")
		brokenshop.Park(t, db, "mailer", "bounced", caused("m1", "for-yes"))
		brokenshop.Park(t, db, "mailer", "full", caused("m2", "for-again"))

		same := func(want []string, ids ...string) {
			t.Helper()
			story, whole := trace(t, db, "start-p")
			assert.Subset(t, whole, want)
			assert.False(t, story.Truncated)
			assert.NotContains(t, story.CorrelationIDs, "for-start-other")
			assert.Less(t, slices.Index(whole, "request payout.approve done"), slices.Index(whole, "signal approval used"))
			for _, from := range append(ids, "yes", "again", "m1", "m2", "p", id+"/fraud") {
				_, lines := trace(t, db, from)
				assert.ElementsMatch(t, whole, lines, from)
			}
		}
		same([]string{
			"request payout.create done", "request payout.approve done", "signal approval used", "signal approval kept", "step review skipped",
			"consume mail mailer parked bounced", "consume mail mailer parked full", "saga payout/branch waiting",
		})

		// This one has no correlation id.
		require.NoError(t, saga.NewInstances(db.Store).Signal(t.Context(), id, "approval", "bare", []byte(`{"Typo":1}`)))
		db.Core().Advance(time.Hour)
		s.Reaches(id, saga.StatusDone, "")
		same([]string{
			"saga leg done", "signal approval unused", "consume approval saga:payout parked nobody to tell",
			`consume approval saga:payout parked the signal does not fit payouts.decision: json: unknown field "Typo"`,
		}, "p-leg-002")
	})
}

func TestAProcessLinksItsMessagesAndItsTimeoutsEndWithIt(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *testdb.DB) {
		s := payouts.Open(t, db)
		id := s.Pay("e1", "a", "first")
		s.Pay("e1", "b", "second")
		s.Pay("e2", "c", "second")
		s.Pay("e2", "foreign", "")
		s.Stop()
		brokenshop.Park(t, db, "ledger", "no account", onceward.Message{ID: "foreign", Topic: "escrow.paid"})
		require.NoError(t, saga.NewInstances(db.Store).Cancel(t.Context(), id))

		_, whole := trace(t, db, "first")
		assert.Subset(t, whole, []string{
			"consume escrow.paid ledger parked no account", "saga escrow cancelled", "saga escrow waiting",
			"timeout release obsolete", "timeout release pending", "hook cancel pending",
		})
		story, lines := trace(t, db, "foreign")
		assert.ElementsMatch(t, whole, lines)
		for _, e := range story.Entries {
			if e.Kind == inspect.KindTimeout {
				assert.Equal(t, e.SagaID == id, e.State == "obsolete")
			}
		}
	})
}

func TestTheStuckAndTheParkedAreNeverCrowdedOut(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *testdb.DB) {
		s := payouts.Open(t, db)
		id := s.Start(payouts.Payout{Key: "p", Legs: 70, Closed: true})
		s.Approve("p", "yes")
		s.Reaches(id, saga.StatusStuck, "pay")
		db.Exec(t, `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 201)
			INSERT INTO {dedup_marks} (marked_at, attempts, id, consumer_group, state, topic, correlation_id)
			SELECT {now}, 1, 'm', 'g' || i, 'done', 'mail', 'for-start-p' FROM n`)
		brokenshop.Park(t, db, "mailer", "bounced", caused("z", "for-start-p"))
		// As if more sagas shared the request's correlation id than are read.
		db.Exec(t, `UPDATE {sagas} SET correlation_id = '' WHERE kind = 'leg'`)

		for _, from := range []string{"start-p", "p-leg-001"} {
			story, lines := trace(t, db, from)
			assert.True(t, story.Truncated)
			assert.Subset(t, lines, []string{"saga leg stuck the account is closed", "consume mail mailer parked bounced"}, from)
		}

		shown, err := inspect.New(db.Store).Saga(t.Context(), id)
		require.NoError(t, err)
		assert.Equal(t, "p-leg-070", shown.Tree.Nodes[0].Key)
		assert.Equal(t, []int{64, 9}, []int{len(shown.Tree.Nodes), shown.Tree.Omitted})
		assert.Equal(t, map[saga.Status]int{saga.StatusStuck: 1, saga.StatusDone: 72}, shown.Tree.Counts)
	})
}

func TestAChainOfSagasIsCutOff(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	s := payouts.Open(t, db)
	for i := range 11 {
		story := fmt.Sprint("r", i)
		s.Pay(story, "a"+story, story)
		s.Pay(story, "b"+story, fmt.Sprint("r", i+1))
		if i >= 9 {
			got, _ := trace(t, db, "r0")
			assert.Equal(t, i == 10, got.Truncated, i)
		}
	}
}

func TestAReplayedSuccessHasNoError(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *testdb.DB) {
		brokenshop.Park(t, db, "mailer", "bounced", caused("m", "c"))
		mailer, err := dedup.NewConsumer(db.Store, "mailer", func(context.Context, testdb.Tx, onceward.Message) error { return nil }, dedup.Config{})
		require.NoError(t, err)
		require.NoError(t, dedup.NewDeadLetters(db.Store).Replay(t.Context(), "mailer", "m"))
		testdb.Start(t, mailer.Run)
		db.AwaitInt(t, 1, `SELECT count(*) FROM {dedup_marks} WHERE state = 'done'`)
		db.Exec(t, `INSERT INTO {lag} (created_at, done_at, failed_at, took, id, consumer_group, topic, correlation_id, error)
			VALUES ({now}, {now}, {now}, 1, 'm', '', 'mail', 'c', 'refused')`)
		_, lines := trace(t, db, "m")
		assert.ElementsMatch(t, []string{"message mail sent", "publish mail done", "consume mail mailer done"}, lines)
	})
}
