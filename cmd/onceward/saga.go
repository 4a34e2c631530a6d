package main

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

func (a *app) sagaCommand() *cobra.Command {
	return group("saga", "Look at sagas, and park, resume or cancel them",
		a.sagaListCommand(), a.sagaShowCommand(), a.sagaParkCommand(), a.sagaResumeCommand(), a.sagaCancelCommand())
}

type sagaView struct {
	ID            string      `json:"id"`
	Kind          string      `json:"kind"`
	Key           string      `json:"key"`
	Status        saga.Status `json:"status"`
	Steps         []string    `json:"steps"`
	Step          string      `json:"step"`
	Attempts      int         `json:"attempts"`
	Error         string      `json:"error"`
	FailedStep    string      `json:"failed_step"`
	Failure       string      `json:"failure"`
	CorrelationID string      `json:"correlation_id"`
	CreatedAt     time.Time   `json:"created_at"`
	UpdatedAt     time.Time   `json:"updated_at"`

	RetryingSince time.Time     `json:"retrying_since,omitzero"`
	Retrying      time.Duration `json:"retrying_ns,omitempty"`
}

func viewSaga(i saga.Instance, retry inspect.Retry) sagaView {
	return sagaView{
		i.ID, i.Kind, i.Key, i.Status, append([]string{}, i.Steps...), i.Step, i.Attempts, i.Error,
		i.FailedStep, i.Failure, i.CorrelationID, i.CreatedAt, i.UpdatedAt, retry.Since, retry.For,
	}
}

// retrying is how long its step or undo has been retried, if it is.
func (v sagaView) retrying() string {
	if v.RetryingSince.IsZero() {
		return ""
	}
	return rounded(v.Retrying)
}

type eventView struct {
	At            time.Time      `json:"at"`
	Event         saga.EventKind `json:"event"`
	Step          string         `json:"step"`
	Took          time.Duration  `json:"took_ns"`
	Error         string         `json:"error"`
	MessageID     string         `json:"message_id"`
	CorrelationID string         `json:"correlation_id"`
}

var statuses = convert([]saga.Status{
	saga.StatusRunning, saga.StatusUndoing, saga.StatusStuck, saga.StatusWaiting, saga.StatusDone, saga.StatusUndone, saga.StatusCancelled,
}, func(s saga.Status) string { return string(s) })

func sagaIDs(ctx context.Context, db *database, filter saga.Filter, page onceward.Page) ([]string, string, error) {
	list, next, err := db.Sagas.List(ctx, filter, page)
	return convert(list, func(i saga.Instance) string { return i.ID }), next, err
}

func (a *app) completeSagas(filter saga.Filter) cobra.CompletionFunc {
	return a.fromDatabase(func(ctx context.Context, db *database) ([]string, error) {
		ids, _, err := sagaIDs(ctx, db, filter, onceward.Page{})
		return ids, err
	})
}

func (a *app) sagaListCommand() *cobra.Command {
	var filter saga.Filter
	var page onceward.Page
	cmd := &cobra.Command{Use: "list", Short: "List sagas, newest first"}
	cmd.Flags().Var((*name)(&filter.Kind), "kind", "only this kind")
	cmd.Flags().Var((*name)(&filter.Status), "status", "only this status: "+strings.Join(statuses, ", "))
	cmd.Flags().BoolVar(&filter.Retrying, "retrying", false, "only those whose step or undo is being retried")
	completeFlag(cmd, "status", cobra.FixedCompletions(statuses, cobra.ShellCompDirectiveNoFileComp))
	pageFlags(cmd, &page)
	return a.uses(cmd, func(ctx context.Context, db *database, _ []string) error {
		if filter.Status != "" && !slices.Contains(statuses, string(filter.Status)) {
			return check.Invalid("--status is %q, and must be one of %s", filter.Status, strings.Join(statuses, ", "))
		}
		list, next, err := db.Sagas.List(ctx, filter, page)
		if err != nil {
			return err
		}
		retries, err := db.SagaRetries(ctx, list...)
		if err != nil {
			return err
		}
		views := convert(list, func(i saga.Instance) sagaView { return viewSaga(i, retries[i.ID]) })
		return a.print(map[string]any{"sagas": views, "next": next}, func(s *sheet) {
			if len(views) == 0 {
				s.say("No sagas.")
				return
			}
			tabulate(s, "ID KIND KEY STATUS STEP UPDATED RETRYING ERROR", views, func(v sagaView) []any {
				return []any{v.ID, v.Kind, v.Key, v.Status, v.Step, v.UpdatedAt, v.retrying(), clip(v.Error)}
			})
			s.more(next)
		})
	})
}

func (a *app) sagaShowCommand() *cobra.Command {
	var page onceward.Page
	cmd := &cobra.Command{
		Use: "show ID", Short: "Show a saga, with its state and a page of its history",
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{}),
	}
	pageFlags(cmd, &page)
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		instance, err := db.Sagas.Get(ctx, args[0])
		if err != nil {
			return err
		}
		events, next, err := db.Sagas.History(ctx, args[0], page)
		if err != nil {
			return err
		}
		retries, err := db.SagaRetries(ctx, instance)
		if err != nil {
			return err
		}
		v := sagaDetail{viewSaga(instance, retries[instance.ID]), instance.State, convert(events, func(e saga.Event) eventView {
			return eventView{e.At, e.Kind, e.Step, e.Took, e.Error, e.MessageID, e.CorrelationID}
		}), next}
		// An unreadable state is one reason to be stuck, so it is shown as a string.
		if !json.Valid(v.State) {
			if v.State, err = json.Marshal(string(v.State)); err != nil {
				return err
			}
		}
		return a.print(v, v.write)
	})
}

type sagaDetail struct {
	sagaView
	State   json.RawMessage `json:"state"`
	History []eventView     `json:"history"`
	Next    string          `json:"next"`
}

func (v sagaDetail) write(s *sheet) {
	rows := [][]any{
		{"Id", v.ID}, {"Kind", v.Kind}, {"Key", v.Key}, {"Status", v.Status}, {"Steps", strings.Join(v.Steps, ", ")}, {"Step", v.Step},
		{"Attempts", v.Attempts}, {"Failed step", v.FailedStep}, {"Correlation id", v.CorrelationID}, {"Created", v.CreatedAt}, {"Updated", v.UpdatedAt},
	}
	if !v.RetryingSince.IsZero() {
		rows = append(rows, []any{"Retrying", "for " + v.retrying() + ", since " + cell(v.RetryingSince)})
	}
	s.table(rows)
	s.section("Failure", v.Failure)
	s.section("Last error", v.Error)
	var state bytes.Buffer
	_ = json.Indent(&state, v.State, "", "  ") // it is valid
	s.section("State", state.String())
	if len(v.History) > 0 {
		s.say("")
		tabulate(s, "TIME STEP EVENT TOOK ERROR", v.History, func(e eventView) []any { return []any{e.At, e.Step, e.Event, e.Took, clip(e.Error)} })
	}
	s.more(v.Next)
}

func (a *app) sagaParkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "park ID...", Short: "Stop retrying sagas, which are then stuck until they are resumed",
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{Retrying: true}),
	}
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) error {
		return change(ctx, a, "parked", "saga", ids, false, func(id string) error { return db.Sagas.Park(ctx, id) })
	})
}

func (a *app) sagaResumeCommand() *cobra.Command {
	var all bool
	filter := saga.Filter{Status: saga.StatusStuck}
	cmd := &cobra.Command{
		Use: "resume {ID... | --all}", Short: "Have a worker take up stuck sagas where they stopped",
		ValidArgsFunction: a.completeSagas(filter),
	}
	cmd.Flags().Var((*name)(&filter.Kind), "kind", "with --all, only this kind")
	idsOrAll(cmd, &all, "every stuck saga", "kind")
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) (err error) {
		if all {
			ids, err = gather(a, "stuck saga", func(page onceward.Page) ([]string, string, error) { return sagaIDs(ctx, db, filter, page) })
			if err != nil {
				return err
			}
			slices.Reverse(ids) // the oldest has waited longest
		}
		return change(ctx, a, "resumed", "saga", ids, all, func(id string) error { return db.Sagas.Resume(ctx, id) })
	})
}

func (a *app) sagaCancelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "cancel ID...", Short: "Ask sagas to stop and undo their steps", Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{}),
		Long: `Ask sagas to stop and undo their steps, and return without waiting. A saga whose
last step or point of no return takes effect first goes on. A message-driven
saga ends at once.`,
	}
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) error {
		return change(ctx, a, "cancelled", "saga", ids, false, func(id string) error { return db.Sagas.Cancel(ctx, id) })
	})
}
