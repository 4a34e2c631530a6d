package storage

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAReadOnlyDatabaseCausesFewReconnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d drops
		for range 2 { // a later failover is met as quickly as the first
			var at []int
			for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(100 * time.Millisecond) {
				if d.due() {
					at = append(at, int(time.Since(start).Seconds()))
				}
			}
			assert.Equal(t, []int{0, 1, 3, 7, 15, 31, 47}, at)
			time.Sleep(time.Minute)
		}
	})
}
