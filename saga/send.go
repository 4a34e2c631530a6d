package saga

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// sender is a way to store signals.
type sender struct {
	core  *storage.Core
	write func(context.Context, *sagadb.Sending) error
	read  storage.Exec
}

// sender returns one whose signals share commits.
func (sc *scheduler) sender() sender { return sender{sc.core, sc.groupCommit.signal, sc.core.Query} }

func senderOn(core *storage.Core, exec storage.Exec) sender {
	return sender{core, func(ctx context.Context, s *sagadb.Sending) error { return exec(ctx, sagadb.New(core).Send(s)) }, exec}
}

// send keeps v for key's saga. late says that one which has ended accepts it, for its hook.
func (via sender) send(ctx context.Context, kind, key string, v SignalValue, late bool) (err error) {
	core, limits := via.core, via.core.Limits
	err = cmp.Or(v.err, check.Name("saga key", key, limits.NameBytes), check.Name("signal id", v.id, limits.NameBytes),
		check.Size("signal", len(v.payload), limits.PayloadBytes), check.Origin(onceward.OriginFrom(ctx), limits))
	if err != nil {
		return err
	}
	result := onceward.Result{Outcome: onceward.OutcomeFailed}
	ctx, end := core.Observe(ctx, onceward.Operation{Kind: onceward.OpSignal, Name: kind, Message: onceward.Message{ID: v.id, Topic: v.name, Key: key}})
	defer func() {
		result.Err = err
		end(result)
	}()

	sum := sha256.Sum256(v.payload)
	signal := sagadb.Signal{
		Name: v.name, ID: v.id, MessageID: ids.NewULID().String(), Headers: map[string]string{signalIDHeader: v.id},
		Origin: onceward.OriginFrom(ctx), Payload: v.payload, Fingerprint: sum[:],
	}
	if v.byOperator {
		signal.Headers[operatorHeader] = "true"
	}
	sent := &sagadb.Sending{Kind: kind, Key: key, Signal: signal, Late: late}
	switch err := via.write(ctx, sent); {
	case err != nil:
		return err
	case sent.SagaID == "":
		return fmt.Errorf("key %q: %w", key, onceward.ErrNotFound)
	case sent.Accepted:
		result.Outcome = onceward.OutcomeDone
		core.Wake(ctx, sagadb.Subject)
		return nil
	}

	var earlier []byte
	switch err := via.read(ctx, sagadb.New(core).Fingerprint(sent.SagaID, v.name, v.id, &earlier)); {
	case err != nil:
		return err
	case bytes.Equal(earlier, signal.Fingerprint):
		result.Outcome = onceward.OutcomeDuplicate
		return nil
	case len(earlier) > 0:
		result.Outcome = onceward.OutcomeConflict
		return fmt.Errorf("the signal %s had another value under the id %q: %w", v.name, v.id, ErrConflict)
	case sent.Status.Ended() && !late:
		return fmt.Errorf("key %q: %w: it is %s", key, ErrEnded, sent.Status)
	}
	return check.Invalid("the saga has had %d values of the signal %s, which is the limit", sagadb.MostSignals, v.name)
}
