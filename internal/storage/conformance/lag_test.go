package conformance

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage/lagdb"
)

func TestLag(t *testing.T) {
	hold(t, []contract{
		{"reports merge alike in any order", func(t *testing.T, s site) {
			reports := []lagdb.Row{
				{Created: 20, Failed: 30, Failure: "early"},
				{Created: 10, Done: 60, Took: 6},
				{Created: 20, Failed: 40, Failure: "last"},
				{Created: 20, Done: 50, Took: 5},
			}
			at := func(micros int64) time.Time { return time.UnixMicro(micros).UTC() }
			want := []lagdb.Timing{{CreatedAt: at(10), DoneAt: at(50), FailedAt: at(40), Took: 5 * time.Microsecond, Error: "last"}}
			for first := range reports {
				key := lagdb.Key{ID: lookalikes[first]}
				for _, r := range slices.Concat(reports[first:], reports[:first], reports[:1]) {
					r.Key = key
					require.NoError(t, lagdb.New(s.core).Write(t.Context(), map[lagdb.Key]*lagdb.Row{key: &r}))
				}
				got, err := lagdb.New(s.core).Timings(t.Context(), key.ID)
				require.NoError(t, err)
				assert.Equal(t, want, got)
			}
		}},
	})
}
