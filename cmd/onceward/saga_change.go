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
	return a.uses(cmd, func(ctx context.Context, db *database, ids []string) (err error) {
		if !all {
			return a.changeSagas(ctx, db, "resumed", ids, db.Sagas.Resume)
		}
		ids, err = gather(a, "stuck saga", func(page onceward.Page) ([]string, string, error) { return sagaIDs(ctx, db, filter, page) })
		if err != nil {
			return err
		}
		slices.Reverse(ids) // the oldest has waited longest
		return change(ctx, a, "resumed", "saga", ids, true, func(id string) error { return db.Sagas.Resume(ctx, id) })
	})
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
		ids, _, err := apply(ctx, a, "cancelled", pointers(names), false, bySaga(ctx, db, func(ctx context.Context, id string) error {
			process, hook, err := db.CancelSaga(ctx, id)
			if err == nil && process {
				processes = append(processes, cancelledProcess{id, hook})
			}
			return err
		}))
		return cmp.Or(err, a.print(struct {
			Cancelled []*string          `json:"cancelled"`
			Skipped   []string           `json:"skipped"`
			Processes []cancelledProcess `json:"processes,omitempty"`
		}{ids, []string{}, processes}, func(s *sheet) {
			s.say("Cancelled %s.", count(len(ids), "saga"))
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
