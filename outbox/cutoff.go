package outbox

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// cutOffPatience is how long a relay meets nothing but outages before it lets the others try.
	cutOffPatience = 3 * time.Second

	// It stays away for a time that doubles while they do better. If they do not, it
	// waits for the longest before it asks them again.
	shortestAbsence = 5 * time.Second
	longestAbsence  = time.Minute
)

var errCutOff = errors.New("this relay has given up its shards")

// cutOff is a relay's evidence that it alone cannot reach the destination.
type cutOff struct {
	since     time.Time // of the first in an unbroken run of outages
	sample    string    // the id of a message that met one
	leaving   bool
	absence   time.Duration
	notBefore time.Time
}

func (c *cutOff) saw(e *entry) {
	switch {
	case e.metOutage():
		c.since, c.sample = earliest(c.since, time.Now()), e.Message.ID
	case e.delivered() || e.verdict.Cause.Costs():
		c.since, c.absence = time.Time{}, 0
	case e.verdict.Cause == blame.Postponement:
		c.since = time.Time{}
	}
}

// considerLeaving begins to hand over every shard, if another relay may do better.
func (d *dispatcher) considerLeaving(now time.Time) {
	c := &d.cutOff
	if !c.leaving && !c.since.IsZero() && now.Sub(c.since) >= cutOffPatience && now.After(c.notBefore) && d.membership.size.Load() > 1 {
		c.leaving, d.takeAt = true, now
	}
}

// stayAway leaves the other relays to it for a while, or until there are none. It
// returns an error if this relay could not join again.
func (d *dispatcher) stayAway(ctx context.Context) error {
	c := &d.cutOff
	c.absence = min(max(2*c.absence, shortestAbsence), longestAbsence)
	d.core.Log.WarnContext(ctx, "outbox: this relay cannot reach the destination, and leaves its share to the others", "for", c.absence)
	for !d.membership.leave(ctx) && loop.Sleep(ctx, retryDelay(3)) { // or its share would have no relay
	}

	shared := true
	for back := time.Now().Add(c.absence); time.Now().Before(back); {
		if !loop.Sleep(ctx, min(d.cfg.PollInterval, time.Second)) {
			return nil
		}
		try, cancel := context.WithTimeout(ctx, statementTimeout)
		_, _ = d.settle(try), d.keepAside(try) // for calls that were set aside; both are tried again
		others, err := d.table.Members(try)
		if held, unread := d.table.IsHeld(try, c.sample); unread == nil && !held {
			shared = false
		}
		cancel()
		if err == nil && len(others) == 0 {
			break
		}
	}
	if c.since, c.leaving, d.takeAt = (time.Time{}), false, time.Now(); shared {
		c.absence, c.notBefore = 0, time.Now().Add(longestAbsence)
	}
	return d.membership.join(ctx)
}
