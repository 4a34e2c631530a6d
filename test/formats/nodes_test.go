package formats

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/ids/nodelease"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// nextID leases node 7, with the database's clock moved on by ahead.
func nextID(t *testing.T, s site, ahead time.Duration) ids.Snowflake {
	t.Helper()
	db := s.db.Reopen(t, store.Config{})
	db.Core().Advance(ahead)
	g := must(nodelease.New(db.Store, nodelease.Config{FirstNode: 7, Nodes: 1}))
	testdb.Start(t, g.Run)
	require.NoError(t, g.Ready(t.Context()))
	return must(g.Next())
}

var nodes = work{
	name:  "a dead holder's node id is leased again, for later ids",
	leave: func(t *testing.T, s site) { s.note(t, "snowflake", nextID(t, s, 0).String()) },
	finish: func(t *testing.T, s site) {
		before := must(ids.ParseSnowflake(s.noted(t, "snowflake")))
		assert.GreaterOrEqual(t, s.db.Int(t, `SELECT high_water FROM {node_leases} WHERE node = 7`), int(before.Time().UnixMilli()))
		assert.Greater(t, nextID(t, s, time.Hour), before)
	},
}
