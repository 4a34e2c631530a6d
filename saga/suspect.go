package saga

import (
	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/work/loop"
)

// standTrial precedes the first try of an instance whose last worker died, which that
// try may have brought about. It reports false if the instance is now stuck for that.
func (e *execution[S, Tx]) standTrial() bool {
	r := e.record
	for failures := 1; e.trial == nil; failures++ {
		var err error
		if e.trial, err = e.court.Begin(e.session.open, e.share, r.ID); err != nil && !loop.Sleep(e.session.open, outageDelay(failures)) {
			return true // to be released
		}
	}
	verdict := e.trial.Verdict
	if verdict == nil || e.cancel(r) != nil {
		return true
	}
	ctx, end := e.observe()
	defer end(onceward.Result{Outcome: onceward.OutcomeParked, Err: verdict})
	c := e.convict(r, verdict)
	e.report(ctx, c, verdict)
	e.save(c)
	return false
}

// endTrial follows that try, once its outcome is written.
func (e *execution[S, Tx]) endTrial() {
	e.trial.End(e.session.working)
	e.trial = nil
}
