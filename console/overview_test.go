package console_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// readings returns what the charts say of each point that begins with a series.
func (v visit) readings(series string) []string {
	return v.all(`<title>[\d:]+ · (` + series + ` .*?)</title>`)
}

func TestEachViewAddsASampleAndLateWorkIsNamed(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		s.get(t, "")
		s.Core().Advance(5 * time.Hour)
		s.Enqueue(t, onceward.Message{Topic: "t"}, onceward.Message{Topic: "t"})
		s.Park(t, onceward.Message{ID: "m", Topic: "t"})
		_, err := s.Checkout.Start(t.Context(), "order-1", consoleshop.Order{})
		require.NoError(t, err)
		s.Core().Advance(3 * time.Hour)

		day := s.get(t, "?window=24h")
		assert.Equal(t, []string{"No relay is running", "1 message parked by ledger", "Sagas are 3 h overdue"}, day.all(`<strong>(.*?)<`))
		assert.Equal(t, []string{"pending 0 · parked 0", "pending 2 · parked 1"}, day.readings("pending"))
		assert.Equal(t, []string{"oldest 0 s", "oldest 3 h"}, day.readings("oldest"))
		assert.Regexp(t, `^M [\d.]+,100.0M 100.0,0.0$`, day.first(`class="line" d="(.*?)"`), "no line crosses the hours with no sample")
		assert.Len(t, s.get(t, "").readings("pending"), 1, "the last hour")
	})
}

func TestLagComesFromABoundedSampleOfTheTimings(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		s.Timings(t, "", 100, time.Hour, time.Millisecond)
		assert.Equal(t, []string{"median 50 ms · p95 95 ms"}, s.get(t, "?window=24h").readings("median"))

		s.Timings(t, "ledger", 1000, 3*time.Hour, time.Millisecond)
		assert.Equal(t, []string{"median 100 ms · p95 190 ms"}, s.get(t, "?window=24h").readings("median"), "the consumers' newest 200")
		assert.Empty(t, s.get(t, "?window=15m").readings("median"))
	})
}

func TestRunSamplesWhileNobodyLooks(t *testing.T) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	s.Enqueue(t, onceward.Message{Topic: "t"})
	c, err := console.New(s.Store, anyone, console.Config{})
	require.NoError(t, err)
	stop := testdb.Start(t, c.Run)
	require.Eventually(t, func() bool { return console.Samples(c) == 1 }, testdb.Patience, time.Millisecond)
	stop()

	s.Core().Advance(time.Hour)
	s.Enqueue(t, onceward.Message{Topic: "t"})
	assert.Equal(t, []string{"pending 1 · parked 0", "pending 2 · parked 0"}, request(t, c, http.MethodGet, "/?window=6h").readings("pending"))

	s.Core().Advance(25 * time.Hour)
	began := time.Now()
	for range 10 {
		request(t, c, http.MethodGet, "/sagas").ok()
	}
	assert.LessOrEqual(t, console.Samples(c), 2+int(time.Since(began)/(5*time.Second)), "a day's samples, and one for each five seconds")
}
