package console_test

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
)

func TestLongRetriesAreSeenAndParked(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		const markup = "<i>"
		brokenshop.Retry(t, s.DB, onceward.Unavailable(errors.New(markup)), onceward.Message{ID: markup, Topic: markup, Key: markup, Payload: []byte(markup)})
		s.Enqueue(t, onceward.Message{Topic: "t", Key: markup})
		brokenshop.Delay(t, s.DB, 24*time.Hour, onceward.Message{ID: "later", Topic: "t", Key: markup})
		brokenshop.RetrySaga(t, s.DB, "pay-1", markup)
		s.Core().Advance(10 * time.Hour)

		home := s.get(t, "")
		assert.Equal(t, []string{"No relay is running", "1 message being retried, the oldest for 10 h", "A saga has been retried for 10 h"}, home.all(`<strong>(.*?)<`))
		list, delayed, sagas := s.get(t, "outbox"), home.follow("outbox"), home.follow("sagas")
		message, saga := list.follow("outbox-message"), sagas.follow("saga")
		for want, page := range map[string]visit{
			`1 message <i> <i> an outage · 0 attempts spent 10 h in `: list,
			`t later <i> 10 h in 14 h`:                                delayed,
			`It loses its time`:                                       delayed.follow("outbox-message"),
			`was unavailable 10 h ago.* Behind it 1 message`:          message,
			`1 to fix .* retrying retried for 10 h`:                   message.follow("trace"),
			`pay-1 payout running retried for 10 h send <i>`:          sagas,
			`It has been retried for 10 h, since`:                     saga,
			`1 to fix .* running retried for 10 h`:                    saga.follow("trace"),
		} {
			assert.Regexp(t, want, page.text())
			assert.NotContains(t, page.html, markup)
		}

		assert.Regexp(t, `was parked.* Replay`, message.submit("park").ok().text())
		assert.Regexp(t, `was parked.* stuck .*Resume`, saga.submit("park-saga").ok().text())
		assert.Equal(t, http.StatusNotFound, message.submit("park").Code, "a second click")
		assert.Equal(t, http.StatusConflict, saga.submit("park-saga").Code, "a second click")
		assert.Contains(t, s.get(t, "outbox").text(), "Nothing is being retried")
	})
}
