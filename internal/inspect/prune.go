package inspect

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dedupdb"
)

// Pruned counts the rows that Prune deleted. Its JSON is the command's.
type Pruned struct {
	Requests int64 `json:"requests"`
	Marks    int64 `json:"marks"`
	Sagas    int64 `json:"sagas"`
	Barriers int64 `json:"barriers"`
	Timings  int64 `json:"timings"`
}

// Prune deletes what has expired from every table, and tells begin of each part
// as it starts. After an error the counts say how far it got.
//
// Timings carry no expiry, and only their recorder knows its retention. So
// those older than lagRetention go, and none if it is zero.
func (in *Inspector) Prune(ctx context.Context, lagRetention time.Duration, begin func(what string)) (p Pruned, err error) {
	if lagRetention < 0 {
		return p, check.Invalid("the retention of timings is %v, and must not be negative", lagRetention)
	}
	begin("request records")
	if p.Requests, err = in.pruneRequests(ctx); err != nil {
		return p, err
	}
	begin("consumers' marks")
	if p.Marks, err = dedupdb.New(in.Core).Prune(ctx); err != nil {
		return p, fmt.Errorf("dedup: prune: %w", err)
	}
	begin("sagas and barriers")
	sagas, err := in.pruneSagas(ctx)
	if p.Sagas, p.Barriers = sagas.Instances, sagas.Barriers; err != nil || lagRetention == 0 {
		return p, err
	}
	begin("timings")
	p.Timings, err = in.Lag.Prune(ctx, lagRetention)
	return p, err
}
