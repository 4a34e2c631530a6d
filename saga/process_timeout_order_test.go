package saga_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
)

// SQLite's clock counts milliseconds, so several of these fall due together.
func TestTimeoutsOfOneTurnThatFallDueTogetherKeepTheirOrder(t *testing.T) {
	t.Parallel()
	const notes = "a b c d e f g h i j k l"
	r := newTabRig(t, testdb.New(t, testdb.SQLite), tabConfig{})
	r.on("tea", func(turn *tabTurn) {
		for note := range strings.FieldsSeq(notes) {
			turn.RequestTimeout("bell", 0, note)
		}
	})
	r.post("open", "k", "tea")
	testdb.Start(t, r.worker.Run)
	r.awaitTimeouts(0)
	require.Equal(t, "tea "+notes, r.notes("k"))
}
