package ids

import (
	"fmt"
	"sync"
	"time"

	"github.com/onceward/onceward/ids/internal/flake"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
)

// SnowflakeSource makes Snowflakes. A [SnowflakeGenerator] is one, and so is
// the generator of package nodelease.
type SnowflakeSource interface {
	// Next returns an id greater than any that this source has returned. It
	// is safe for concurrent use.
	Next() (Snowflake, error)
}

// SnowflakeConfig holds the settings of a [SnowflakeGenerator].
type SnowflakeConfig struct {
	_ compat.Settings

	// After is an id that every new one exceeds. Set it to the greatest id
	// stored, and a clock that stepped back across a restart repeats none.
	After Snowflake
}

// SnowflakeGenerator makes Snowflakes for a fixed node id. It reads the time of
// day once and counts on from there, so a clock that steps while it runs has no
// effect. It is safe for concurrent use.
type SnowflakeGenerator struct {
	node  int
	start int64 // the Unix millisecond of the sequence's tick 0

	mu       sync.Mutex
	sequence *flake.Sequence
}

// NewSnowflakeGenerator returns a generator for a node id from 0 to [MaxNode],
// which no other running generator may have. See [NodeFromEnv] and
// [NodeFromHostname].
func NewSnowflakeGenerator(node int, cfg SnowflakeConfig) (*SnowflakeGenerator, error) {
	return newSnowflakeGenerator(node, cfg, time.Now)
}

// newSnowflakeGenerator takes the time of day from now, which a test can step.
func newSnowflakeGenerator(node int, cfg SnowflakeConfig, now func() time.Time) (*SnowflakeGenerator, error) {
	if node < 0 || node > MaxNode {
		return nil, check.Invalid("ids: the node id is %d, and must be from 0 to %d", node, MaxNode)
	}
	if err := cfg.After.check(); err != nil {
		return nil, err
	}
	// The node's last generator may have been at work in this millisecond.
	time.Sleep(time.Millisecond)
	start := now().UnixMilli()
	if cfg.After != 0 {
		start = max(start, cfg.After.Time().UnixMilli()+1)
	}
	sequence, err := flake.NewSequence()
	if err != nil {
		return nil, fmt.Errorf("ids: %w", err)
	}
	return &SnowflakeGenerator{node: node, start: start, sequence: sequence}, nil
}

// Next returns an id greater than any that g has returned. After 4,096 ids in
// one millisecond it waits for the next. It fails only when the time is outside
// the years that a Snowflake holds.
func (g *SnowflakeGenerator) Next() (Snowflake, error) {
	g.mu.Lock()
	tick, step := g.sequence.Next()
	g.mu.Unlock()
	id, err := flake.Pack(g.start+tick, g.node, step)
	if err != nil {
		return 0, fmt.Errorf("ids: %w", err)
	}
	return Snowflake(id), nil
}
