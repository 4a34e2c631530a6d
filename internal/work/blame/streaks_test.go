package blame

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestStreaksAreBoundedAndMakeRoomOnceStale(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s streaks
		store := NewHealth(nil)
		for i := range mostStreaks + 10 {
			s.extend(fmt.Sprint(i), store)
		}
		require.Len(t, s.byWork, mostStreaks)
		require.Equal(t, 2, s.extend("0", store), "work that has a streak keeps it")
		require.Equal(t, []int{1, 1}, []int{s.extend("late", store), s.extend("late", store)})

		time.Sleep(staleStreak + time.Second)
		require.Equal(t, []int{1, 2}, []int{s.extend("late", store), s.extend("late", store)})
	})
}
