package main_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/proctest"
)

func TestMain(m *testing.M) { exampletest.Main(m) }

var topology = exampletest.Topology{Exchange: "bluecone-store", Queues: []string{"STORE_READMODEL"}}

const (
	tenant1 = "X-Tenant-Id: 1"
	tenant2 = "X-Tenant-Id: 2"
	cafe    = `{"name":"Café","industryType":"COFFEE"}`
)

func post(t *testing.T, p *proctest.Process, body string, headers ...string) tour.Response {
	res, err := exampletest.Send(http.MethodPost, p.URL()+"/api/stores", body, headers...)
	assert.NoError(t, err)
	return res
}

func get(t *testing.T, p *proctest.Process, path string, headers ...string) tour.Response {
	res, err := exampletest.Send(http.MethodGet, p.URL()+"/api/stores"+path, "", headers...)
	require.NoError(t, err)
	return res
}

func TestTheTourPassesAndCanRunAgain(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		for range 2 {
			out, err := parts.Run(t)
			require.NoError(t, err, out)
			assert.Contains(t, out, ": duplicate")
		}
		assert.Equal(t, 2, parts.Count(t, "bc_store_read_model"))

		parts.Exec(t, "DROP TABLE bc_store")
		out, err := parts.Run(t)
		require.Error(t, err)
		assert.Contains(t, out, "surprise in step 1: the status is 500, want 201")
	})
}

func TestStoresAreCreatedOnceAndReadByTheirTenant(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		p := parts.Serve(t)

		first := post(t, p, cafe, tenant1)
		require.Equal(t, 201, first.Status, first.Body)
		id, number, key := first.Field("data.storePublicId"), first.Field("data.storeNo"), first.Header.Get("Idempotency-Key")
		assert.Equal(t, 1, parts.Count(t, "bc_store WHERE store_code = public_id"))

		resaved := "\uFEFF{\r\n\"industryType\": \"COFFEE\",\r\n\"name\": \"Caf\\u00e9\"\r\n}\r\n"
		assert.Equal(t, first.Body, post(t, p, resaved, tenant1, "X-Idempotency-Key: "+key).Body)
		for _, field := range []string{`"name":"x"`, `"industryType":"x"`, `"shortName":"x"`, `"cityCode":"x"`, `"storeCode":"x"`, `"openForOrders":true`} {
			assert.Equal(t, 422, post(t, p, strings.Replace(cafe, "}", ","+field+"}", 1), tenant1, "Idempotency-Key: "+key).Status, field)
		}
		other := post(t, p, cafe, tenant2, "Idempotency-Key: "+key)
		assert.Equal(t, 201, other.Status)
		assert.NotEqual(t, first.Body, other.Body, "a key belongs to its tenant")

		const coded = `{"name":"Hill","industryType":"TEA","storeCode":"A"}`
		second := post(t, p, coded, tenant1)
		assert.Equal(t, 201, post(t, p, coded, tenant2).Status, "a code belongs to its tenant")
		assert.Equal(t, "STORE_CODE_TAKEN", post(t, p, coded, tenant1, "Idempotency-Key: late").Field("error.code"))
		parts.Exec(t, "UPDATE bc_store SET is_deleted = true WHERE store_code = 'A'")
		assert.Equal(t, "STORE_CODE_TAKEN", post(t, p, coded, tenant1, "Idempotency-Key: late").Field("error.code"), "a refusal replays")
		assert.Equal(t, 201, post(t, p, coded, tenant1).Status, "a deleted store frees its code")

		parts.AwaitCount(t, "bc_store_read_model", 5)
		for _, ref := range []string{id, number} {
			assert.JSONEq(t, fmt.Sprintf(`{"data":{"storePublicId":%q,"storeNo":%q,"storeName":"Café"}}`, id, number), get(t, p, "/"+ref, tenant1).Body)
			assert.Equal(t, 404, get(t, p, "/"+ref, tenant2).Status)
			page := get(t, p, "?limit=1&after="+ref, tenant1)
			assert.Equal(t, "1", page.Field("data.#"))
			assert.Equal(t, second.Field("data.storeNo"), page.Field("data.0.storeNo"))
		}
		assert.Equal(t, "3", get(t, p, "", tenant1).Field("data.#"))
		assert.JSONEq(t, `{"data":[]}`, get(t, p, "", "X-Tenant-Id: 3").Body)
		require.NoError(t, p.Terminate())
		assert.Contains(t, p.Output(), "curl -i "+p.URL())
	})
}

func TestBadInputIsRefusedByNameAndWritesNothing(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		p := parts.Serve(t)
		refused := func(res tour.Response, status int, cause string) {
			assert.Equal(t, status, res.Status, cause)
			assert.Contains(t, res.Field("error.message"), cause)
		}
		named := func(name string) string { return strings.Replace(cafe, "Café", name, 1) }

		refused(post(t, p, cafe), 400, "X-Tenant-Id")
		refused(post(t, p, cafe, "X-Tenant-Id: 0"), 400, "X-Tenant-Id")
		refused(post(t, p, cafe, tenant1, "Idempotency-Key: "+strings.Repeat("k", 256)), 400, "255")
		refused(post(t, p, cafe, tenant1, "Idempotency-Key: é"), 400, "Idempotency-Key")
		refused(post(t, p, `null`, tenant1), 400, "name is required")
		refused(post(t, p, `{"name":"a","industryType":" "}`, tenant1), 400, "industryType is required")
		refused(post(t, p, `{"openForOrders":"yes"}`, tenant1), 400, "openForOrders must be true or false")
		refused(post(t, p, named(strings.Repeat("店", 256)), tenant1), 400, "name has 256 characters")
		refused(post(t, p, named(`a\u0000`), tenant1), 400, "NUL")
		refused(post(t, p, named("Caf\xe9"), tenant1), 415, "UTF-8")
		refused(post(t, p, "\xff\xfe{\x00}\x00", tenant1), 415, "UTF-16")
		refused(post(t, p, named(strings.Repeat("a", 1<<20)), tenant1), 413, "larger than")
		refused(get(t, p, "/a%00%ff", tenant1), 400, "neither a storeNo nor a storePublicId")
		refused(get(t, p, "?after=x", tenant1), 400, "neither a storeNo nor a storePublicId")
		refused(get(t, p, "?limit=1001", tenant1), 400, "limit")
		assert.Zero(t, parts.Count(t, "bc_store"))
	})
}

func TestARequestInFlightBlocksItsKeyAndOutlastsSIGTERM(t *testing.T) {
	t.Parallel()
	parts := exampletest.Real(t, topology)
	p := parts.Serve(t)
	lock, err := parts.SQL.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = lock.Exec("LOCK TABLE bc_store")
	require.NoError(t, err)

	var running sync.WaitGroup
	running.Go(func() { assert.Equal(t, 201, post(t, p, cafe, tenant1, "Idempotency-Key: k").Status) })
	parts.AwaitCount(t, "pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'", 1)
	duplicate := post(t, p, cafe, tenant1, "Idempotency-Key: k")
	assert.Equal(t, 409, duplicate.Status)
	assert.Equal(t, "IN_PROGRESS", duplicate.Field("error.code"))

	running.Go(func() { assert.NoError(t, p.Terminate()) })
	assert.Eventually(t, func() bool {
		_, err := exampletest.Send(http.MethodGet, p.URL()+"/health", "")
		return err != nil
	}, exampletest.Patience, 10*time.Millisecond)
	require.NoError(t, lock.Rollback())
	running.Wait()
}

func TestReplicasCanStartTogetherOnAnEmptyDatabase(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		proctest.Build(t, ".")
		var running sync.WaitGroup
		for range 4 {
			running.Go(func() {
				out, err := parts.Run(t, "backfill")
				assert.NoError(t, err, out)
			})
		}
		running.Wait()
	})
}

func TestTheNodeIDComesFromTheFirstPlaceThatHasOne(t *testing.T) {
	t.Parallel()
	both := []string{"BLUECONE_NODE_ID=2", "BLUECONE_ID_NODE_ID=3"}
	for _, tt := range []struct {
		name       string
		flags, env []string
		want       int
	}{
		{"the flag", []string{"-node-id", "0"}, both, 0},
		{"the first variable", nil, both, 2},
		{"the second variable", nil, []string{"BLUECONE_NODE_ID=", both[1]}, 3},
		{"a lease", nil, []string{"BLUECONE_NODE_ID=", "BLUECONE_ID_NODE_ID="}, 512},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := proctest.Start(t, proctest.Config{Args: append([]string{"serve", "-addr", "{addr}"}, tt.flags...), Env: tt.env})
			number, err := ids.ParseSnowflake(post(t, p, cafe, tenant1).Field("data.storeNo"))
			require.NoError(t, err)
			assert.Equal(t, tt.want, number.Node())
		})
	}
}
