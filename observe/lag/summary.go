package lag

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage/lagdb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// Summary is how the messages of one topic have fared with one consumer group.
type Summary struct {
	_ compat.Keyed

	Topic string

	// Group is empty if no group has reported on the topic. The percentiles and
	// the throughput are then those of publishing.
	Group string

	// Each message is counted once, where it stands now: not yet published,
	// published and not yet tried by the group, processed, or with a failure as
	// its last outcome, in the relay or in the group.
	Created   int64
	Published int64
	Processed int64
	Failed    int64

	// The percentiles of the time from created to processed. Each is a lag that
	// was reported, at most 1% above the exact percentile.
	P50, P95, P99 time.Duration

	// Throughput is the messages processed, for each second of the window.
	Throughput float64
}

// Summarize describes the messages created in the last window, by topic and
// then by group. It reads each of their rows once.
//
//nolint:misspell // an identifier, spelt as Go spells them
func (t *Table) Summarize(ctx context.Context, window time.Duration) ([]Summary, error) {
	if window <= 0 {
		return nil, check.Invalid("lag: the window is %v, and must be positive", window)
	}
	topics := map[string]map[string]*stage{}
	stageOf := func(topic, group string) *stage {
		if topics[topic] == nil {
			topics[topic] = map[string]*stage{"": {}}
		}
		if topics[topic][group] == nil {
			topics[topic][group] = &stage{}
		}
		return topics[topic][group]
	}
	err := t.core.Query(ctx,
		t.rows.Buckets(window, func(b lagdb.Bucket) { stageOf(b.Topic, b.Group).add(b.Count, b.Failed, b.Longest) }),
		// An enqueue is not reported, since its transaction may roll back.
		outboxdb.New(t.core).CountUntried(window, func(topic string, n int64) { stageOf(topic, "").waiting += n }))
	if err != nil {
		return nil, fmt.Errorf("lag: summarize: %w", err)
	}

	var all []Summary
	for topic, stages := range topics {
		relay := stages[""]
		for group, last := range stages {
			s := Summary{Topic: topic, Group: group, Created: relay.waiting, Published: relay.done, Failed: relay.failed}
			if group != "" {
				s.Published, s.Processed, s.Failed = max(0, relay.done-last.done-last.failed), last.done, s.Failed+last.failed
			} else if len(stages) > 1 {
				continue
			}
			s.P50, s.P95, s.P99 = last.percentile(50), last.percentile(95), last.percentile(99)
			s.Throughput = float64(last.done) / window.Seconds()
			all = append(all, s)
		}
	}
	slices.SortFunc(all, func(a, b Summary) int {
		return cmp.Or(strings.Compare(a.Topic, b.Topic), strings.Compare(a.Group, b.Group))
	})
	return all, nil
}

// stage is the rows of one topic, for the relay or for one group.
type stage struct {
	waiting, failed, done int64
	buckets               []bucket
}

type bucket struct {
	longest time.Duration
	count   int64
}

// add takes a row of the summary, whose lag is negative if it is not done.
func (s *stage) add(count, failed int64, longest time.Duration) {
	if longest < 0 {
		s.waiting, s.failed = s.waiting+count-failed, s.failed+failed
		return
	}
	s.done, s.buckets = s.done+count, append(s.buckets, bucket{longest, count})
}

// percentile is by nearest rank.
func (s *stage) percentile(p int64) time.Duration {
	slices.SortFunc(s.buckets, func(a, b bucket) int { return cmp.Compare(a.longest, b.longest) })
	var seen int64
	for _, b := range s.buckets {
		if seen += b.count; seen*100 >= s.done*p {
			return b.longest
		}
	}
	return 0
}
