package oncewardtest

import (
	"fmt"
	"slices"
	"testing"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/store"
)

// AwaitWaiting waits until the saga of a kind and a key is waiting at step. Its deadline
// or its sleep has then begun, so [Advance] brings that nearer. The test fails at once
// if the saga has ended or is stuck.
//
// step may name a branch of a parallel step, and is empty for a process. A parent can
// wait before its branches or children do, so name the one whose time you mean to move.
func AwaitWaiting[Tx any](t testing.TB, db *store.DB[Tx], kind, key, step string) {
	t.Helper()
	core := coreOf(t, db)
	table := sagadb.New(core)
	var r sagadb.Record
	var waiting bool
	eventually(t, func() bool {
		t.Helper()
		ctx, cancel := patient()
		defer cancel()
		r = sagadb.Record{}
		must(t, "read the saga", core.Query(ctx, table.Find(kind, key, &r)))
		waiting = r.Status == sagadb.Waiting && r.Step == step
		if slices.Contains(r.Flow.Shapes[r.Step].Branches, step) {
			branches, err := table.Children(ctx, r.Root(), r.ID, r.Step)
			must(t, "read the saga's branches", err)
			waiting = slices.ContainsFunc(branches, func(b sagadb.Child) bool { return b.Status == sagadb.Waiting && b.Step == step })
		}
		// A process's key can start again, and a parent goes on once its child is resumed.
		return waiting || r.Status.Settled() && !r.IsProcess() && !r.Flow.Phase.Stalled
	})
	if !waiting {
		t.Fatalf("oncewardtest: want saga %s %q to wait at step %q, and %s", kind, key, step, describeSaga(r))
	}
}

func describeSaga(r sagadb.Record) string {
	if r.ID == "" {
		return "there is no such saga"
	}
	text := "it is " + string(r.Status)
	if r.Step != "" {
		text += fmt.Sprintf(" at step %q", r.Step)
	}
	switch {
	case r.LastError != "":
		text += ": " + r.LastError
	case r.Status.Active():
		text += ": is a worker running?"
	}
	return text
}
