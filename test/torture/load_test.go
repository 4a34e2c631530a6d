package torture

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/test/torture/books"
)

// call is a request, and every final answer that it got.
type call struct {
	books.Request
	route string

	mu      sync.Mutex
	answers []answer // distinct
}

type answer struct {
	status int
	body   string
}

// load is the clients' side of the story.
type load struct {
	calls []*call
	sends []*call      // in order, with duplicates
	begun atomic.Int64 // of the sends
	tries atomic.Int64
}

// newLoad makes n requests. One in eight is sent twice at once, and one in eight
// again much later.
func newLoad(random *rand.Rand, n int) *load {
	l := &load{}
	for i := range n {
		// Half of them share a few accounts, where order is at stake.
		among := []int{books.Customers, 40}[random.IntN(2)]
		from := random.IntN(among)
		c := &call{route: books.Transfers, Request: books.Request{
			Key: fmt.Sprint("request-", i), From: from + 1, To: (from+1+random.IntN(among-1))%among + 1,
			Cents: 1 + random.Int64N(500), Doomed: random.IntN(4) == 0,
		}}
		switch kind := random.IntN(100); {
		case kind < 8:
			c.route = books.Payouts
		case kind < 16:
			c.route = books.Reservations
		case kind < 19:
			c.Cents = 1000 * books.OpeningBalance
		}
		l.calls, l.sends = append(l.calls, c), append(l.sends, c)
		switch random.IntN(8) {
		case 0:
			l.sends = append(l.sends, c)
		case 1:
			l.sends = append(l.sends, l.calls[random.IntN(len(l.calls))])
		}
	}
	return l
}

const clients = 32

// start starts the clients. send returns once they have begun the first so many sends.
func (l *load) start(ctx context.Context, r *rig) (send func(upTo int), wait func()) {
	transport := &http.Transport{MaxIdleConnsPerHost: clients}
	client := &http.Client{Transport: transport, Timeout: 2 * time.Second}
	next, sent := make(chan int), 0
	var working sync.WaitGroup
	for range clients {
		working.Go(func() {
			for i := range next {
				// Neighbours begin at different replicas, and each retry moves on.
				for try := 0; ctx.Err() == nil && !l.sends[i].try(client, r.replicas[(i+try)%3].URL(), &l.tries); try++ {
					time.Sleep(min(time.Duration(try)*20*time.Millisecond, 300*time.Millisecond))
				}
			}
		})
	}
	send = func(upTo int) {
		for ; sent < upTo; sent++ {
			next <- sent
			l.begun.Add(1)
		}
	}
	return send, func() {
		close(next)
		working.Wait()
		transport.CloseIdleConnections()
	}
}

// try sends c once, and reports whether the answer was final.
func (c *call) try(client *http.Client, url string, tries *atomic.Int64) bool {
	tries.Add(1)
	request := books.Must(http.NewRequest(http.MethodPost, url+c.route, bytes.NewReader(books.Must(json.Marshal(c.Request)))))
	request.Header.Set("Idempotency-Key", c.Key)
	response, err := client.Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode == http.StatusConflict || response.StatusCode >= http.StatusInternalServerError {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if a := (answer{response.StatusCode, string(body)}); !slices.Contains(c.answers, a) {
		c.answers = append(c.answers, a)
	}
	return true
}
