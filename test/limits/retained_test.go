package limits

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// keysMade keeps keys apart among parts that share a database.
var keysMade atomic.Int64

func newKeys(n, length int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%0*d", length, keysMade.Add(1))
	}
	return keys
}

// retained returns the size of all that is reachable.
func retained() int64 {
	runtime.GC()
	runtime.GC() // a sync.Pool is emptied by the second
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	return int64(live[0].Value.Uint64())
}

// It is not parallel, since it measures the heap of the whole process.
//
// A buffer or a pool grows now and then, but what is kept for each key grows in
// every round. So it stops once level rounds lead the others by three. This finds
// a key that is kept, and the benchmark finds smaller things.
func TestNoMemoryIsKeptForEachKey(t *testing.T) {
	const keys, rounds, mostPerKey = 20, 40, longKey / 2
	for _, place := range keyStores {
		t.Run(place.name, func(t *testing.T) {
			for _, part := range place.open(t) {
				t.Run(part.name, func(t *testing.T) {
					use := part.start(t)
					defer runtime.KeepAlive(use)
					use(newKeys(keys, longKey))
					var perKey []int64
					for before, lead := retained(), 0; lead < 3; {
						require.Less(t, len(perKey), rounds, "the heap never stayed level; bytes for each key: %v", perKey)
						// Now and then, since the part may have emptied its cache.
						if n := cached[part.name]; n > 0 && len(perKey)%10 == 0 {
							use(newKeys(n, 1))
							before = retained()
						}
						use(newKeys(keys, longKey))
						after := retained()
						perKey, before = append(perKey, (after-before)/keys), after
						// A heap that shrank has freed something else, which could hide the keys.
						if grown := perKey[len(perKey)-1]; -mostPerKey < grown && grown < mostPerKey {
							lead++
						} else {
							lead = max(lead-1, 0)
						}
					}
				})
			}
		})
	}
}

// BenchmarkMemoryKeptForEachKey fails if the heap grows with the keys. Run it
// with -benchtime=1000000x, where it allows about two bytes for each.
func BenchmarkMemoryKeptForEachKey(b *testing.B) {
	const atOnce, length, allowance = 2000, 26, 2 * mib
	for _, place := range keyStores {
		b.Run(place.name, func(b *testing.B) {
			for _, part := range place.open(b) {
				b.Run(part.name, func(b *testing.B) {
					use := part.start(b)
					defer runtime.KeepAlive(use)
					use(newKeys(min(b.N, atOnce), length)) // fills the pools and the buffers
					before := retained()
					b.ResetTimer()
					for left := b.N; left > 0; left -= atOnce {
						use(newKeys(min(left, atOnce), length))
					}
					b.StopTimer()
					grown := retained() - before
					b.ReportMetric(float64(grown)/float64(b.N), "kept-B/key")
					require.LessOrEqual(b, grown, int64(allowance), "bytes kept after %d keys", b.N)
				})
			}
		})
	}
}
