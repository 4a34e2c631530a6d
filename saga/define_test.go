package saga_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestNewRefusesAWaitThatCannotWork(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
	type step = saga.Step[stepState]
	call, wait, approve := r.step("a").Do, r.approve().Do, r.approve()
	deep := r.define("leaf", r.step("x"))
	for i := range 8 {
		deep = r.define(fmt.Sprint("depth", i), childStep(deep))
	}
	var many []step
	for i := range 65 {
		many = append(many, r.step(fmt.Sprint(i)))
	}
	for want, bad := range map[string]step{
		"Do is required":                      {Do: saga.Parallel[stepState]()},
		"the signal's name":                   {Do: saga.Await[stepState](saga.Signal[int]{}, 0, nil)},
		"the time to wait is negative":        {Do: saga.Await(approval, -time.Second, decide)},
		"must be a Call or an InTx":           {Do: call, Undo: wait},
		"need an Await that has a deadline":   {Do: saga.Await(approval, 0, decide), AfterDeadline: saga.ThenPark},
		"OnDeadline and AfterDeadline need":   {Do: call, OnDeadline: call},
		"AfterDeadline must be":               {Do: wait, AfterDeadline: 3},
		"it cannot have an Undo":              {Do: saga.Parallel(approve), Undo: call},
		`branch "bad": the name is used`:      {Do: saga.Parallel(r.step("bad"))},
		"a Parallel cannot hold another":      {Do: saga.Parallel(step{Name: "inner", Do: saga.Parallel(approve)})},
		"cannot be a point of no return":      {Do: saga.Parallel(approve), PointOfNoReturn: true},
		"a branch that is not retired":        {Do: saga.Parallel(step{Name: "inner", Do: call, Retired: true})},
		"another branch awaits the signal":    {Do: saga.Parallel(approve, step{Name: "inner", Do: wait})},
		"65 branches, and the limit is 64":    {Do: saga.Parallel(many...)},
		"are 9 deep, and the limit is 8":      childStep(deep),
		"is defined on another worker":        childStep(newFlowRig(t, db, saga.WorkerConfig{}, nil).define("child", approve)),
		`signal "approval" with another type`: {Do: saga.Await[stepState](saga.NewSignal[int]("approval"), 0, nil)},
	} {
		bad.Name = "bad"
		_, err := saga.New(r.worker, "order", []step{{Name: "first", Do: wait}, bad}, saga.Config{})
		require.ErrorIs(t, err, onceward.ErrInvalid, want)
		require.ErrorContains(t, err, want)
	}
}
