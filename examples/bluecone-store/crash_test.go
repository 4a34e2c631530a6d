package main_test

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
)

const agreeingRows = `bc_store s JOIN bc_store_read_model r ON r.store_internal_id = s.internal_id
	AND r.public_id = s.public_id AND r.store_no = s.store_no AND r.store_name = s.name`

const (
	keys        = 1000
	keysPerKill = 100
	kills       = keys / keysPerKill
)

// cluster is two replicas, of which the first keeps being killed.
type cluster struct {
	replicas [2]*proctest.Process
	inFlight [2]atomic.Int32
	killed   atomic.Int32
	cut      [kills]atomic.Int32 // by kill, the requests that it left without an answer
}

// create retries as a client should: on the other replica, and with the same key.
func (c *cluster) create(key, replica int) (tour.Response, error) {
	body := fmt.Sprintf(`{"name":"store %d","industryType":"TEA"}`, key)
	for deadline := time.Now().Add(exampletest.Patience); time.Now().Before(deadline); replica = 1 - replica {
		killed := c.killed.Load()
		c.inFlight[replica].Add(1)
		res, err := exampletest.Send(http.MethodPost, c.replicas[replica].URL()+"/api/stores", body, tenant1, fmt.Sprint("Idempotency-Key: ", key))
		c.inFlight[replica].Add(-1)
		switch {
		case err == nil && res.Status == http.StatusCreated:
			return res, nil
		case err == nil && res.Field("error.code") != "IN_PROGRESS":
			return res, fmt.Errorf("key %d: %d %s", key, res.Status, res.Body)
		case err != nil && replica == 1:
			return res, err
		case err != nil && c.killed.Load() > killed && !errors.Is(err, syscall.ECONNREFUSED):
			c.cut[killed].Add(1)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return tour.Response{}, fmt.Errorf("key %d got no answer", key)
}

func TestEveryKeyMakesOneStoreWhileAReplicaIsKilled(t *testing.T) {
	t.Parallel()
	parts := exampletest.Real(t, topology)
	c := cluster{replicas: [2]*proctest.Process{parts.Serve(t), parts.Serve(t)}}

	var answers [keys][3]tour.Response
	var load, restart errgroup.Group
	load.SetLimit(12)
	for key := range keys {
		// Kills are paced by the load, so that each lands in it on any machine.
		switch key % keysPerKill {
		case 0:
			require.NoError(t, restart.Wait())
		case keysPerKill * 3 / 4:
			restart.Go(func() error {
				for deadline := time.Now().Add(time.Second); c.inFlight[0].Load() < 2 && time.Now().Before(deadline); {
					time.Sleep(time.Millisecond)
				}
				c.killed.Add(1)
				return c.replicas[0].Restart()
			})
		}
		load.Go(func() error {
			var errs [3]error
			var copies sync.WaitGroup
			for i := range 3 {
				copies.Go(func() { answers[key][i], errs[i] = c.create(key, (key/2+i)%2) })
				if key%2 == 0 {
					copies.Wait() // odd keys send all three at once
				}
			}
			copies.Wait()
			return errors.Join(errs[:]...)
		})
	}
	require.NoError(t, errors.Join(load.Wait(), restart.Wait()))

	var landed, cut int32
	for i := range c.cut {
		landed, cut = landed+min(c.cut[i].Load(), 1), cut+c.cut[i].Load()
	}
	t.Logf("%d of %d kills landed on requests in flight, and cut off %d", landed, kills, cut)
	assert.GreaterOrEqual(t, int(landed), kills/2)

	assert.Equal(t, keys, parts.Count(t, "bc_store"))
	parts.AwaitCount(t, "onceward_outbox", 0)
	parts.AwaitCount(t, agreeingRows, keys)
	assert.Equal(t, keys, parts.Count(t, "bc_store_read_model"))
	assert.Equal(t, keys, parts.Count(t, "onceward_dedup_marks"), "one event for each store")

	list := get(t, c.replicas[0], "?limit=1000", tenant1).Body
	for key, got := range answers {
		require.Equal(t, got[0].Body, got[1].Body, "key %d", key)
		require.Equal(t, got[0].Body, got[2].Body, "key %d", key)
		require.Contains(t, list, fmt.Sprintf(`{"storePublicId":%q,"storeNo":%q,"storeName":"store %d"}`,
			got[0].Field("data.storePublicId"), got[0].Field("data.storeNo"), key))
	}
	for _, p := range c.replicas {
		assert.NoError(t, p.Terminate())
	}
}
