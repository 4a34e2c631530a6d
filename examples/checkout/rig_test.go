package main

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// rig runs the example's own steps and participants, on workers that it can crash.
type rig struct {
	exampletest.Parts
	participants http.Handler
	runs         int
}

func eachRig(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		db := parts.Store(t, store.Config{})
		require.NoError(t, db.Migrate(t.Context()))
		parts.Exec(t, strings.ReplaceAll(schema, "{serial}", "integer"))
		handler, _, err := participants(db)
		require.NoError(t, err)
		test(t, &rig{Parts: parts, participants: handler})
	})
}

// fault is what becomes of one call to a participant.
type fault string

const (
	none        fault = "none"
	lostRequest fault = "lost request"
	lostReply   fault = "lost reply"
	slowReply   fault = "time-out after the effect"
	lateRequest fault = "time-out, and the request arrives after the saga ends"
)

// run is one checkout, and what goes wrong with it.
type run struct {
	qty    int
	method string

	// withdrawn has the order service refuse to confirm, which leads to a refund.
	withdrawn bool

	// faults befall the calls in turn, and timeout, if set, replaces each step's.
	faults  []fault
	timeout time.Duration

	// crashAt says whether the worker dies at a point.
	crashAt func(point string) bool

	*rig
	mu      sync.Mutex
	action  string // the one under way
	late    []*http.Request
	crashed chan struct{}
}

// pass is a point where the worker may die. Its goroutine ends there, with no
// error handled, no transaction committed and no lease given up.
func (r *run) pass(when string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.crashAt(when + " " + r.action) {
		r.crashed <- struct{}{}
		runtime.Goexit()
	}
}

// Observe finds the points before an action and after its checkpoint. The one
// between them is in RoundTrip, or here for the step that is a transaction.
func (r *run) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if op.Kind == onceward.OpEnqueue {
		r.pass("between the effect and the checkpoint of")
	}
	if op.Kind != onceward.OpStep && op.Kind != onceward.OpUndo {
		return ctx, func(onceward.Result) {}
	}
	r.mu.Lock()
	r.action = fmt.Sprint(op.Kind, " ", op.Step)
	r.mu.Unlock()
	r.pass("before")
	return ctx, func(onceward.Result) { r.pass("after the checkpoint of") }
}

func (r *run) RoundTrip(req *http.Request) (*http.Response, error) {
	sent, err := io.ReadAll(req.Body)
	if err != nil {
		return nil, err
	}
	if r.withdrawn && req.URL.Path == "/orders/confirm" {
		sent = bytes.Replace(sent, []byte(`"ord_`), []byte(`"gone_`), 1)
	}
	// A participant does not stop because its caller has.
	arrival := req.Clone(context.Background())
	arrival.Body = io.NopCloser(bytes.NewReader(sent))

	f := none
	r.mu.Lock()
	if len(r.faults) > 0 {
		f, r.faults = r.faults[0], r.faults[1:]
	}
	if f == lateRequest {
		r.late = append(r.late, arrival)
	}
	r.mu.Unlock()

	reply := httptest.NewRecorder()
	if f != lostRequest && f != lateRequest {
		r.participants.ServeHTTP(reply, arrival)
		r.pass("between the effect and the checkpoint of")
	}
	switch f {
	case none:
		return reply.Result(), nil
	case slowReply, lateRequest:
		<-req.Context().Done()
		return nil, req.Context().Err()
	default:
		return nil, errors.New(string(f))
	}
}

const lease = time.Hour

// worker returns the worker that follows so many crashes. By its clock, their
// leases have run out.
func (r *run) worker(t require.TestingT, crashes int) (*saga.Worker[*sql.Tx], *saga.Saga[order, *sql.Tx]) {
	db := r.Store(t, store.Config{Observer: r, Logger: slog.New(slog.DiscardHandler)})
	(*storage.DB[*sql.Tx])(db).Core().Advance(time.Duration(crashes) * 2 * lease)
	worker, err := saga.NewWorker(db, saga.WorkerConfig{LeaseTime: lease, PollInterval: 10 * time.Millisecond})
	require.NoError(t, err)

	soon := onceward.Backoff{Initial: time.Millisecond, Max: time.Millisecond}
	list := steps(client{"http://participants", &http.Client{Transport: r}})
	for i := range list {
		list[i].MaxAttempts, list[i].Backoff = 2, soon
		if r.timeout > 0 && list[i].Name != "publish_events" {
			list[i].Timeout = r.timeout
		}
	}
	s, err := saga.New(worker, sagaKind, list, saga.Config{MaxAttempts: 1000, Backoff: soon})
	require.NoError(t, err)
	return worker, s
}

// checkout takes r to its end, on as many workers as that needs, and checks
// that it is fully done or fully undone. It returns the customer's status.
func (g *rig) checkout(t require.TestingT, r *run) int {
	g.runs++
	r.rig, r.crashed = g, make(chan struct{}, 100)
	user, before := fmt.Sprint("usr_", g.runs), stock(t, g.Parts)
	ctx, cancel := context.WithTimeout(context.Background(), exampletest.Patience)
	defer cancel()

	_, caller := r.worker(t, 0)
	_, err := caller.Start(ctx, user, order{cart: cart{user, "hub_1", []item{{"sku_101", int64(r.qty)}}, r.method}})
	require.NoError(t, err)
	var ans answer
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		ans, err = answerFor(caller.Wait(ctx, user))
	}()
	for crashes, over := 0, false; !over; crashes++ {
		worker, _ := r.worker(t, crashes)
		life, end := context.WithCancel(ctx)
		stopped := make(chan error)
		go func() { stopped <- worker.Run(life) }()
		select {
		case <-r.crashed:
		case <-ended:
			over = true
		}
		end()
		if err := <-stopped; !errors.Is(err, context.Canceled) {
			require.NoError(t, err)
		}
	}
	require.NoError(t, err)
	for _, req := range r.late {
		g.participants.ServeHTTP(httptest.NewRecorder(), req)
	}
	g.audit(t, user, r.qty, before, ans)
	return ans.Status
}

func (g *rig) audit(t require.TestingT, user string, qty, stockBefore int, ans answer) {
	sales, theirs := 0, " WHERE user_id = '"+user+"'"
	if ans.Status == http.StatusCreated {
		sales = 1
		assert.EqualValues(t, 650*qty+299, ans.Order.Total)
		assert.Equal(t, 1, g.Count(t, fmt.Sprintf("charges WHERE order_id = '%s' AND amount = %d", ans.Order.ID, ans.Order.Total)))
	}
	orders := g.Count(t, "orders"+theirs)
	assert.LessOrEqual(t, orders, 1, "orders")
	assert.LessOrEqual(t, g.Count(t, "charges"+theirs), 1, "charges")
	assert.Equal(t, stockBefore-sales*qty, stock(t, g.Parts), "stock")
	assert.Equal(t, sales, g.Count(t, "charges"+theirs+" AND NOT refunded"), "charges that stand")
	assert.Equal(t, sales, g.Count(t, "orders"+theirs+" AND status = 'confirmed'"), "confirmed orders")
	assert.Equal(t, orders-sales, g.Count(t, "orders"+theirs+" AND status = 'cancelled'"), "cancelled orders")
	for topic, want := range map[string]int{"order.created": orders, "order.confirmed": sales, "order.cancelled": orders - sales} {
		assert.Equal(t, want, g.Count(t, "onceward_outbox WHERE topic = '"+topic+"' AND key IN (SELECT id FROM orders"+theirs+")"), topic)
	}
}
