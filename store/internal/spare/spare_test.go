package spare

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/work/loop"
)

// fake is a pool whose connection, 0, comes after wait. Its spares count from 1.
type fake struct {
	wait, connect  time.Duration
	roomy, refuses bool
	closed         atomic.Bool
	opens, closes  atomic.Int32
}

var errFake = errors.New("closed or refused")

func (f *fake) Acquire(ctx context.Context) (int32, error) {
	if f.closed.Load() {
		return 0, errFake
	}
	loop.Sleep(ctx, f.wait)
	return 0, ctx.Err()
}

func (f *fake) Open(ctx context.Context) (int32, error) {
	n := f.opens.Add(1)
	if !loop.Sleep(ctx, f.connect) || f.refuses {
		return 0, errFake
	}
	return n, nil
}

func (*fake) Release(int32)                       {}
func (f *fake) Exhausted() bool                   { return !f.roomy && !f.closed.Load() }
func (f *fake) Close(int32)                       { f.closes.Add(1) }
func (*fake) Prepare(context.Context, int32) bool { return true }

func TestLane(t *testing.T) {
	type use struct {
		after time.Duration
		unfit bool
		conn  int32
		took  time.Duration
	}
	const long = time.Second
	for _, tt := range []struct {
		name  string
		pool  *fake
		uses  []use
		opens int32
	}{
		{"a short wait opens no spare", &fake{wait: patience / 2}, []use{{took: patience / 2}}, 0},
		{"nor does a pool that is slow to connect", &fake{wait: long, roomy: true}, []use{{took: long}}, 0},
		{"an open spare is lent at once", &fake{wait: long}, []use{{conn: 1, took: patience}, {conn: 1}}, 1},
		{"an idle spare is closed", &fake{wait: long}, []use{{conn: 1, took: patience}, {after: 2 * idleTime, conn: 2, took: patience}}, 2},
		{"an unfit spare is replaced after a rest", &fake{wait: long}, []use{{conn: 1, took: patience, unfit: true}, {conn: 2, took: rest}}, 2},
		{"a spare that cannot connect leaves the pool", &fake{wait: long, refuses: true}, []use{{took: long}}, int32(long / rest)},
		{"a spare that loses the race serves the next", &fake{wait: long, connect: 2 * long}, []use{{took: long}, {after: 2 * long, conn: 1}}, 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				lane := NewLane(tt.pool)
				for _, u := range tt.uses {
					time.Sleep(u.after)
					began := time.Now()
					conn, release, err := lane.Acquire(t.Context())
					require.NoError(t, err)
					assert.Equal(t, u.conn, conn)
					assert.Equal(t, u.took, time.Since(began))
					release(!u.unfit)
				}
				tt.pool.closed.Store(true)
				_, _, err := lane.Acquire(t.Context())
				require.ErrorIs(t, err, errFake, "a closed pool lends no spare")

				time.Sleep(2 * idleTime)
				assert.Equal(t, tt.opens, tt.pool.opens.Load())
				if !tt.pool.refuses {
					assert.Equal(t, tt.opens, tt.pool.closes.Load())
				}
			})
		})
	}
}
