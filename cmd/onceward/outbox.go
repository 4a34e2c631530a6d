package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

func (a *app) outboxCommand() *cobra.Command {
	return group("outbox", "Look at retrying and delayed messages, and park them",
		a.outboxListCommand(), a.outboxShowCommand(), a.outboxParkCommand())
}

type waitingView struct {
	ID            string        `json:"id"`
	State         string        `json:"state"`
	Topic         string        `json:"topic"`
	Key           string        `json:"key"`
	CorrelationID string        `json:"correlation_id"`
	Attempts      int           `json:"attempts"`
	Error         string        `json:"error"`
	Outage        bool          `json:"outage"`
	Age           time.Duration `json:"age_ns"`
	CreatedAt     time.Time     `json:"created_at"`
	FailedAt      time.Time     `json:"failed_at,omitzero"`
	DueAt         time.Time     `json:"due_at"`
	Behind        int64         `json:"behind"`
	BehindAtLeast bool          `json:"behind_at_least"`
}

func viewWaiting(w inspect.Waiting) waitingView {
	return waitingView{
		w.ID, w.State, w.Topic, w.Key, w.CorrelationID, w.Attempts, w.Error, w.Outage, w.Age, w.CreatedAt, w.FailedAt, w.DueAt, w.Behind, w.BehindCut,
	}
}

func (v waitingView) behind() string {
	if v.BehindAtLeast {
		return fmt.Sprint("at least ", v.Behind)
	}
	return fmt.Sprint(v.Behind)
}

func (a *app) completeRetrying() cobra.CompletionFunc {
	return a.fromDatabase(func(ctx context.Context, db *database) ([]string, error) {
		list, _, err := db.ListWaiting(ctx, false, onceward.Page{})
		return convert(list, func(w inspect.Waiting) string { return w.ID }), err
	})
}

// notWaiting explains an id that names no retrying or delayed message.
func notWaiting(id string, err error) error {
	if !errors.Is(err, onceward.ErrNotFound) {
		return err
	}
	return fail(exitNotFound, "It may be pending, delivered or parked: `onceward trace` shows which.", "no such retrying or delayed message: %q", id)
}

func (a *app) outboxListCommand() *cobra.Command {
	var page onceward.Page
	cmd := &cobra.Command{Use: "list", Short: "List the messages that are being retried, oldest first"}
	delayed := cmd.Flags().Bool("delayed", false, "list the delayed messages instead, soonest first")
	pageFlags(cmd, &page)
	return a.uses(cmd, func(ctx context.Context, db *database, _ []string) error {
		list, next, err := db.ListWaiting(ctx, *delayed, page)
		if err != nil {
			return err
		}
		views := convert(list, viewWaiting)
		return a.print(map[string]any{"messages": views, "next": next}, func(s *sheet) {
			switch {
			case len(views) == 0 && *delayed:
				s.say("No delayed messages.")
			case len(views) == 0:
				s.say("No messages are being retried.")
			case *delayed:
				tabulate(s, "ID TOPIC KEY AGE DUE", views, func(v waitingView) []any { return []any{v.ID, v.Topic, v.Key, v.Age, v.DueAt} })
			default:
				tabulate(s, "ID TOPIC KEY AGE ATTEMPTS DUE BEHIND OUTAGE ERROR", views, func(v waitingView) []any {
					return []any{v.ID, v.Topic, v.Key, v.Age, v.Attempts, v.DueAt, v.behind(), yesNo(v.Outage), clip(v.Error)}
				})
			}
			s.more(next)
		})
	})
}

func (a *app) outboxShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "show ID", Short: "Show a retrying or delayed message, with its payload and its last error",
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeRetrying(),
	}
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		w, m, err := db.GetWaiting(ctx, args[0])
		if err != nil {
			return notWaiting(args[0], err)
		}
		v := struct {
			waitingView
			contentView
		}{viewWaiting(w), viewContent(m)}
		return a.print(v, func(s *sheet) {
			rows := [][]any{{"Id", v.ID}, {"State", v.State}, {"Age", v.Age}, {"Next try", v.DueAt}}
			if !v.FailedAt.IsZero() {
				rows = append(rows, [][]any{{"Last try", v.FailedAt}, {"Attempts", v.Attempts}, {"Outage", yesNo(v.Outage)}, {"Behind it", v.behind()}}...)
			}
			writeMessage(s, rows, m, v.Error)
		})
	})
}

func (a *app) outboxParkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "park ID...", Short: "Make retrying or delayed messages dead letters, to replay or discard",
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeRetrying(),
		Long: `Make retrying or delayed messages dead letters, to replay or discard.

A retrying message goes on holding back its key, and a try that is under way may
still deliver it. A delayed message loses its time: a replay sends it at once.`,
	}
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) error {
		return change(ctx, a, "parked", "message", ids, false, func(id string) error { return notWaiting(id, db.DeadLetters.Park(ctx, id)) })
	})
}
