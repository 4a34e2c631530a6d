package main

import (
	"context"
	"errors"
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
	return group("saga", "Look at sagas, and signal, park, resume or cancel them",
		a.sagaListCommand(), a.sagaShowCommand(), a.sagaSignalCommand(), a.sagaParkCommand(), a.sagaResumeCommand(), a.sagaCancelCommand())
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

	ParentID string `json:"parent_id,omitempty"`
	inspect.Wait
}

func viewSaga(i saga.Instance, retry inspect.Retry, wait inspect.Wait) sagaView {
	return sagaView{
		i.ID, i.Kind, i.Key, i.Status, append([]string{}, i.Steps...), i.Step, i.Attempts, i.Error,
		i.FailedStep, i.Failure, i.CorrelationID, i.CreatedAt, i.UpdatedAt, retry.Since, retry.For, i.ParentID, wait,
	}
}

// retrying is how long its step or undo has been retried, if it is.
func (v sagaView) retrying() string {
	if v.RetryingSince.IsZero() {
		return ""
	}
	return rounded(v.Retrying)
}

// waitsFor says what a saga waits for and until when, or nothing.
func waitsFor(w inspect.Wait) string {
	if w.WaitsUntil.IsZero() {
		return w.What()
	}
	return w.What() + ", until " + cell(w.WaitsUntil)
}

// findSaga returns the id of the saga that an argument names.
func findSaga(ctx context.Context, db *database, idOrKey string) (string, error) {
	id, err := db.FindSaga(ctx, idOrKey)
	if _, ok := errors.AsType[*inspect.AmbiguousError](err); ok {
		err = &failure{err, exitUsage, "Give one of these ids."}
	}
	return id, err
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
		waits, err := db.SagaWaits(ctx, list...)
		if err != nil {
			return err
		}
		views := convert(list, func(i saga.Instance) sagaView { return viewSaga(i, retries[i.ID], waits[i.ID]) })
		return a.print(map[string]any{"sagas": views, "next": next}, func(s *sheet) {
			if len(views) == 0 {
				s.say("No sagas.")
				return
			}
			tabulate(s, "ID KIND KEY STATUS STEP UPDATED AWAITS RETRYING ERROR", views, func(v sagaView) []any {
				return []any{v.ID, v.Kind, v.Key, v.Status, v.Step, v.UpdatedAt, waitsFor(v.Wait), v.retrying(), clip(v.Error)}
			})
			s.more(next)
		})
	})
}
