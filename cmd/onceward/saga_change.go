package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

func (a *app) sagaParkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "park SAGA...", Short: "Stop retrying sagas, which are then stuck until they are resumed",
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{Retrying: true}),
	}
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) error {
		return a.changeSagas(ctx, db, "parked", ids, db.Sagas.Park)
	})
}

func (a *app) sagaResumeCommand() *cobra.Command {
	var all bool
	filter := saga.Filter{Status: saga.StatusStuck}
	cmd := &cobra.Command{
		Use: "resume {SAGA... | --all}", Short: "Have a worker take up stuck sagas where they stopped",
		ValidArgsFunction: a.completeSagas(filter),
	}
	cmd.Flags().Var((*name)(&filter.Kind), "kind", "with --all, only this kind")
	idsOrAll(cmd, &all, "every stuck saga", "kind")
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) error {
		if !all {
			return a.changeSagas(ctx, db, "resumed", ids, db.Sagas.Resume)
		}
		return a.resumeAll(ctx, db, filter)
	})
}

// resumeAll leaves the sagas whose resume would say that somebody has dealt with them by hand.
func (a *app) resumeAll(ctx context.Context, db *database, filter saga.Filter) error {
	var review []string
	ids, err := gather(a, "stuck saga", func(page onceward.Page) (ids []string, next string, err error) {
		list, next, err := db.Sagas.List(ctx, filter, page)
		if err != nil {
			return nil, "", err
		}
		waits, err := db.SagaWaits(ctx, list...)
		for _, s := range list {
			if wait, unmoved := waits[s.ID]; wait.NeedsReview() {
				review = append(review, s.ID)
			} else if unmoved {
				ids = append(ids, s.ID)
			}
		}
		return ids, next, err
	})
	if err != nil {
		return err
	}
	slices.Reverse(ids) // the oldest has waited longest
	done, skipped, err := apply(ctx, a, "resumed", ids, true, func(id string) error { return db.ResumeUnreviewed(ctx, id) })
	return cmp.Or(err, a.print(struct {
		Resumed []string `json:"resumed"`
		Skipped []string `json:"skipped"`
		Review  []string `json:"needs_review,omitempty"`
	}{done, skipped, review}, func(s *sheet) {
		s.say("Resumed %s.", count(len(done), "saga"))
		if len(skipped) > 0 {
			s.say("Skipped %s that had been dealt with meanwhile.", count(len(skipped), "saga"))
		}
		for _, id := range review {
			s.say("Left %s, which asks for work by hand. Do that, and resume it by its id.", id)
		}
	}))
}

func (a *app) sagaCancelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "cancel SAGA...", Short: "Ask sagas to stop and undo their steps", Args: cobra.MinimumNArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{}),
		Long: `Ask sagas to stop and undo their steps, and return without waiting. A saga whose
last step or point of no return takes effect first goes on. A process (a
message-driven saga) ends at once, and only its cancel hook can undo anything.`,
	}
	return a.uses(cmd, func(ctx context.Context, db *database, names []string) error {
		var processes []cancelledProcess
		var held []string
		ids, _, err := apply(ctx, a, "cancelled", pointers(names), false, bySaga(ctx, db, func(ctx context.Context, id string) error {
			c, err := db.CancelSaga(ctx, id)
			if err == nil && c.Process {
				processes = append(processes, cancelledProcess{id, c.Hook})
			} else if err == nil && c.Held {
				held = append(held, id)
			}
			return err
		}))
		return cmp.Or(err, a.print(struct {
			Cancelled []*string          `json:"cancelled"`
			Skipped   []string           `json:"skipped"`
			Processes []cancelledProcess `json:"processes,omitempty"`
			Held      []string           `json:"held,omitempty"`
		}{ids, []string{}, processes, held}, func(s *sheet) {
			s.say("Cancelled %s.", count(len(ids), "saga"))
			for _, id := range held {
				s.say("%s: %s", id, inspect.HeldCancelNote)
			}
			for _, p := range processes {
				s.say("The process %s has ended. %s", p.ID, inspect.CancelNote(p.Hook))
			}
		}))
	})
}

type cancelledProcess struct {
	ID   string `json:"id"`
	Hook bool   `json:"cancel_hook"`
}

// changeSagas changes the sagas with some ids or keys, and prints their ids.
func (a *app) changeSagas(ctx context.Context, db *database, verb string, names []string, do func(context.Context, string) error) error {
	return change(ctx, a, verb, "saga", pointers(names), false, bySaga(ctx, db, do))
}

func pointers(names []string) []*string {
	return convert(names, func(name string) *string { return &name })
}

// bySaga returns a function that replaces a saga's id or key with its id, and calls do with that.
func bySaga(ctx context.Context, db *database, do func(context.Context, string) error) func(*string) error {
	return func(name *string) (err error) {
		if *name, err = findSaga(ctx, db, *name); err != nil {
			return err
		}
		return do(ctx, *name)
	}
}
