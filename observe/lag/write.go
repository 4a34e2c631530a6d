package lag

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/lagdb"
)

func (t *Table) write(ctx context.Context, reports []report) error {
	clock, err := t.core.ReadClock(ctx)
	if err != nil {
		return err
	}
	merged := make(map[lagdb.Key]*lagdb.Row, len(reports))
	for _, r := range reports {
		for _, next := range r.rows(clock, t.core.Limits.NameBytes) {
			if known := merged[next.Key]; known != nil {
				known.Merge(next)
			} else {
				merged[next.Key] = new(next)
			}
		}
	}
	return t.rows.Write(ctx, merged)
}

// rows returns what r says of the relay's row and of its own group's.
func (r report) rows(clock storage.Clock, nameBytes int) []lagdb.Row {
	began, ended := clock.At(r.began).UnixMicro(), clock.At(r.ended).UnixMicro()
	relay := lagdb.Row{
		Key: lagdb.Key{ID: check.Storable(r.id, nameBytes)}, Created: began,
		Topic: check.Storable(r.topic, nameBytes), CorrelationID: check.Storable(r.correlationID, nameBytes),
	}
	// A message from elsewhere may have no time of creation, or an absurd one.
	const year = 366 * 24 * time.Hour
	if age := time.UnixMicro(began).Sub(r.created); age > -time.Second && age < year {
		relay.Created = r.created.UnixMicro()
	}
	own := relay
	own.Group = r.group
	switch r.outcome {
	case onceward.OutcomeDone:
		own.Done, own.Took = max(ended, own.Created), ended-began
	case onceward.OutcomeFailed, onceward.OutcomeParked:
		own.Failed, own.Failure = max(ended, own.Created), r.failure
	}
	if r.group == "" {
		return []lagdb.Row{own}
	}
	// That a consumer has the message proves that it was published.
	relay.Done = max(began, relay.Created)
	if own.Done == 0 && own.Failed == 0 {
		return []lagdb.Row{relay}
	}
	return []lagdb.Row{relay, own}
}
