package outbox

import "time"

// pollGap is the least time between polls that find something, which turns a
// stream of commits into batches.
const pollGap = time.Millisecond

// eagerPolls is about how many polls a commit lasts. A timer could not pace
// them, since it fires no sooner than a millisecond.
const eagerPolls = 3

// pacer times the polls that follow a wake or a find. A wake can come before
// its commit, and wakes from other processes are spaced out, so one poll is not
// enough: more follow at doubling intervals, until the regular interval takes over.
type pacer struct {
	gap   time.Duration // until the next poll; zero when at rest
	found time.Time
	eager int // polls still to make with no pause
}

// woken returns when to poll after a wake.
func (p *pacer) woken() time.Time {
	p.gap, p.eager = pollGap/2, eagerPolls
	return p.found.Add(pollGap)
}

// polled returns when to poll next, or zero to leave it to the regular interval.
func (p *pacer) polled(found bool, poll time.Duration) time.Time {
	now := time.Now()
	if found {
		p.gap, p.found, p.eager = pollGap, now, 0
	}
	if p.eager > 0 {
		p.eager--
		return now
	}
	gap := p.gap
	if gap == 0 || gap >= poll {
		p.gap = 0
		return time.Time{}
	}
	p.gap *= 2
	return now.Add(gap)
}
