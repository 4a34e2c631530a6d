package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
)

func (a *app) deadReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "replay {ID... | --all}", Short: "Have the relay or the consumer try parked messages again",
		Example: "  onceward dead replay --all --group shipping --topic order.paid",
	}
	choose := a.letterChooser(cmd)
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		names, err := choose(ctx, db, args)
		if err != nil {
			return err
		}
		return change(ctx, a, "replayed", "message", names, len(args) == 0, func(n letterName) error { return db.DeadLetters.Replay(ctx, n.Group, n.ID) })
	})
}

func (a *app) deadDiscardCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "discard {ID... | --all}", Short: "Delete parked messages for good, after asking"}
	choose := a.letterChooser(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		names, err := choose(ctx, db, args)
		if err == nil && len(names) > 0 && !*yes {
			err = a.confirm(ctx, fmt.Sprintf("delete %s for good", count(len(names), "parked message")))
		}
		if err != nil {
			return err
		}
		return change(ctx, a, "discarded", "message", names, len(args) == 0, func(n letterName) error { return db.DeadLetters.Discard(ctx, n.Group, n.ID) })
	})
}

// letterChooser adds the flags that choose letters to cmd. The letters are all
// named before any is changed, so a wrong id changes nothing, and one that is
// parked while the operator is being asked is left alone.
func (a *app) letterChooser(cmd *cobra.Command) func(context.Context, *database, []string) ([]letterName, error) {
	var all bool
	filter := a.sourceFlags(cmd)
	filter.topicFlag(cmd)
	idsOrAll(cmd, &all, "every parked message that the other flags select", "topic")
	return func(ctx context.Context, db *database, ids []string) (names []letterName, err error) {
		if all {
			return gather(a, "parked message", func(page onceward.Page) ([]letterName, string, error) {
				letters, next, err := filter.list(ctx, db, page)
				return convert(letters, func(l onceward.DeadLetter) letterName { return letterName{l.Message.ID, l.Group} }), next, err
			})
		}
		for _, id := range ids {
			n, err := filter.find(ctx, db, id)
			if err != nil {
				return nil, err
			}
			if !slices.Contains(names, n) {
				names = append(names, n)
			}
		}
		return names, nil
	}
}
