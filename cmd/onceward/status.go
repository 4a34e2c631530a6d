package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/saga"
)

type statusView struct {
	Pending       int64         `json:"pending"`
	Retrying      int64         `json:"retrying"`
	Delayed       int64         `json:"delayed"`
	Parked        int64         `json:"parked"`
	OldestPending time.Duration `json:"oldest_pending_ns"`
	Relays        int64         `json:"relays"`
	Groups        []groupCount  `json:"groups"`
	Sagas         []sagaCount   `json:"sagas"`
	SagasOverdue  time.Duration `json:"sagas_overdue_ns"`

	OldestRetrying     time.Duration `json:"oldest_retrying_ns"`
	OldestRetryingSaga time.Duration `json:"oldest_retrying_saga_ns"`

	maxRetryAge time.Duration
}

type groupCount struct {
	Group  string `json:"group"`
	Parked int64  `json:"parked"`
}

type sagaCount struct {
	Kind   string      `json:"kind"`
	Status saga.Status `json:"status"`
	Count  int64       `json:"count"`
}

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status", Short: "Show the backlog, parked messages and sagas",
		Long: "Show the backlog, parked messages and sagas. Counts above 10,000 are estimates.",
	}
	strict := cmd.Flags().Bool("check", false, "exit with 7 if a message is parked, a saga is stuck, or either is retried past --max-retry-age")
	maxRetryAge := span(inspect.LongRetry)
	cmd.Flags().Var(&maxRetryAge, "max-retry-age", "how long a message or a saga may be retried before it needs attention")
	return a.uses(cmd, func(ctx context.Context, db *database, _ []string) error {
		s, err := db.Status(ctx)
		if err != nil {
			return err
		}
		v := statusView{
			Pending: s.Pending, Retrying: s.Retrying, Delayed: s.Delayed, Parked: s.Parked,
			OldestPending: s.OldestPending, Relays: s.Relays, SagasOverdue: s.SagasOverdue,
			OldestRetrying: s.OldestRetrying, OldestRetryingSaga: s.OldestRetryingSaga, maxRetryAge: time.Duration(maxRetryAge),
			Groups: convert(s.Groups, func(g observe.GroupCount) groupCount { return groupCount{g.Group, g.Parked} }),
			Sagas:  convert(s.Sagas, func(n observe.SagaCount) sagaCount { return sagaCount{n.Kind, n.Status, n.Count} }),
		}
		switch err := a.print(v, v.write); {
		case err != nil || !*strict:
			return err
		case v.parked() || v.stuck():
			return fail(exitAttention, "", "something is parked or stuck")
		case max(v.OldestRetrying, v.OldestRetryingSaga) > v.maxRetryAge:
			return fail(exitAttention, "", "something is still being retried after %v", v.maxRetryAge)
		}
		return nil
	})
}

func (v statusView) parked() bool { return v.Parked > 0 || len(v.Groups) > 0 }

func (v statusView) stuck() bool {
	return slices.ContainsFunc(v.Sagas, func(n sagaCount) bool { return n.Status == saga.StatusStuck })
}

func (v statusView) write(s *sheet) {
	tabulate(s, "PENDING RETRYING DELAYED PARKED OLDEST RELAYS", []statusView{v}, func(v statusView) []any {
		return []any{v.Pending, v.Retrying, v.Delayed, v.Parked, v.OldestPending, v.Relays}
	})
	if len(v.Groups) > 0 {
		s.say("")
		tabulate(s, "GROUP PARKED", v.Groups, func(g groupCount) []any { return []any{g.Group, g.Parked} })
	}
	if len(v.Sagas) > 0 {
		s.say("")
		tabulate(s, "SAGA STATUS COUNT", v.Sagas, func(n sagaCount) []any { return []any{n.Kind, n.Status, n.Count} })
	}
	hint := func(applies bool, text string) {
		if applies {
			s.say("")
			s.say("%s", text)
		}
	}
	hint(v.Pending > 0 && v.Relays == 0, "Messages are pending and no relay is running: start one.")
	hint(v.SagasOverdue > time.Minute, "A saga has been due for "+rounded(v.SagasOverdue)+": check that a worker for its kind is running.")
	hint(v.Retrying > 0, "The oldest message being retried is "+rounded(v.OldestRetrying)+" old: see `onceward outbox list`.")
	hint(v.OldestRetryingSaga > 0, "A saga has been retried for "+rounded(v.OldestRetryingSaga)+": see `onceward saga list --retrying`.")
	hint(v.parked(), "Messages are parked: see `onceward dead list`.")
	hint(v.stuck(), "Sagas are stuck: see `onceward saga list --status stuck`.")
}
