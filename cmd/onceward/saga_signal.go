package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/saga"
)

type signalView struct {
	SagaID   string      `json:"saga_id"`
	Signal   string      `json:"signal"`
	SignalID string      `json:"signal_id"`
	Status   saga.Status `json:"status"` // before the signal
}

func (a *app) sagaSignalCommand() *cobra.Command {
	var given name
	cmd := &cobra.Command{
		Use: "signal SAGA NAME VALUE", Short: "Send a saga a signal that one of its steps awaits", Args: cobra.ExactArgs(3),
		Long: `Send a saga a signal that one of its steps awaits, and return without waiting.

SAGA is an id or a key, and VALUE is JSON. A value that does not fit the signal's
type harms no saga: it is parked, in the group "saga:" and the saga's kind.`,
		Example: `  onceward saga signal payout-7 approval '{"Approved": true}' --id ticket-512`,
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completeSagas(saga.Filter{Status: saga.StatusWaiting})(cmd, args, typed)
		},
	}
	cmd.Flags().Var(&given, "id", "the signal's id, which a saga takes once (default a new one)")
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		id, err := findSaga(ctx, db, args[0])
		if err != nil {
			return err
		}
		s, err := db.Saga(ctx, id)
		if err != nil {
			return err
		}
		v := signalView{id, args[1], cmp.Or(string(given), ids.NewULID().String()), s.Status}
		if err := db.SendSignal(ctx, s.Instance, v.Signal, v.SignalID, []byte(args[2])); err != nil {
			if code, _ := judge(err); code == exitUnreachable || code == exitFailed {
				return &failure{err, code, "It may have been sent. To try again without sending it twice, give --id " + word(v.SignalID)}
			}
			return err
		}
		return a.print(v, func(out *sheet) {
			out.say("The saga %s has the signal %s, with the id %s.", id, v.Signal, v.SignalID)
			out.say("%s", s.SignalNote())
		})
	})
}
