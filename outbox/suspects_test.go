package outbox

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAMessageThatWaitedBehindASlowSuspectIsOneToo(t *testing.T) {
	crash := time.Now()
	for took, want := range map[time.Duration]bool{time.Millisecond: false, 2 * suspicion: true} {
		s, now := suspects{shards: allShards, crash: crash, until: crash.Add(suspicion)}, crash.Add(2*suspicion)
		s.tried(now.Add(-took), now)
		assert.Equal(t, want, s.include(&entry{}, now), "behind a call of %v", took)
	}
}
