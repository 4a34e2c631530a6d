package main_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/internal/testkit/child"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestPromtoolAcceptsTheConfigAndSeesEachAlertFire(t *testing.T) {
	t.Parallel()
	promtool := testenv.Binary(t, "promtool", "prometheus")
	for _, args := range [][]string{{"check", "config", "monitoring/prometheus.yml"}, {"test", "rules", "monitoring/alerts_test.yml"}} {
		out, err := exec.CommandContext(t.Context(), promtool, args...).CombinedOutput()
		assert.NoError(t, err, "%s", out)
	}
}

func TestEveryPanelAndAlertHasDataInPrometheus(t *testing.T) {
	t.Parallel()
	binary := testenv.Binary(t, "prometheus", "prometheus")
	service := exampletest.Real(t, topology).Serve(t)
	prometheus := startPrometheus(t, binary, service.Addr())

	var loaded struct {
		Groups []struct {
			Rules []struct{ Name, Query string }
		}
	}
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		prometheus.get(t, "rules", &loaded)
		require.Len(t, loaded.Groups, 1)
	}, exampletest.Patience, 50*time.Millisecond)
	queries, alerts := dashboardQueries(t), []string{}
	for _, rule := range loaded.Groups[0].Rules {
		measure, _, _ := strings.Cut(rule.Query, " > ")
		queries, alerts = append(queries, measure), append(alerts, rule.Name)
	}
	assert.Equal(t, []string{"HighEventProcessingLag", "OutboxWorkerBehind", "ProjectionCheckpointStale"}, alerts)

	// A rate needs events between two scrapes, so they keep coming.
	sent := 0
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		sent++
		arrive(t, service.URL(), sent)
		for _, query := range queries {
			require.NotEmpty(t, prometheus.query(t, query), query)
		}
	}, exampletest.Patience, 250*time.Millisecond)
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		for _, query := range []string{"events_processed_total", "events_dispatched_total", "sum(event_processing_lag_ms_count)"} {
			require.Equal(t, []string{fmt.Sprint(sent)}, prometheus.query(t, query), query)
		}
	}, exampletest.Patience, 100*time.Millisecond)
}

func TestTheGaugesFollowABacklogAndOutlastTheBroker(t *testing.T) {
	t.Parallel()
	parts := exampletest.Real(t, topology)
	proxy := faultproxy.New(t, testenv.AMQP(t))
	api := parts.Serve(t, "-role=api", "-amqp="+proxy.URL())
	for n := range 3 {
		arrive(t, api.URL(), n)
	}
	assert.Equal(t, "3", scrapeWith(t, api.URL(), "outbox_pending_count")["outbox_pending_count"])

	parts.Serve(t, "-role=worker")
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		got := scrape(t, api.URL())
		assert.Equal(t, []string{"0", "3"}, []string{got["outbox_pending_count"], got["projection_queue_depth"]})
		assert.NotContains(t, []string{"", "0"}, got["projection_checkpoint_age_seconds"])
	}, exampletest.Patience, 100*time.Millisecond)

	proxy.Refuse()
	require.NoError(t, api.Restart())
	assert.NotContains(t, scrapeWith(t, api.URL(), "outbox_pending_count"), "projection_queue_depth")
}

func TestAScrapeLeavesOutWhatTheDatabaseCannotTell(t *testing.T) {
	t.Parallel()
	parts := exampletest.Embedded(t)
	api := parts.Serve(t, "-role=api")
	parts.Exec(t, "DROP TABLE onceward_outbox")
	got := scrapeWith(t, api.URL(), "database_size_bytes")
	assert.NotContains(t, got, "outbox_pending_count")
	assert.Equal(t, "0", got["onceward_up"])
	assert.NotContains(t, []string{"", "0"}, got["database_size_bytes"])
}

// arrive causes one event, in a queue of its own.
func arrive(t require.TestingT, service string, n int) {
	res, err := exampletest.Send(http.MethodPost, service+"/api/waiting-room/check-in",
		fmt.Sprintf(`{"queueId":"q-%d","patientId":"p-1","patientName":"Patient One","priority":"Low"}`, n))
	require.NoError(t, err)
	require.Equal(t, http.StatusCreated, res.Status, res.Body)
}

var unlabelledSample = regexp.MustCompile(`(?m)^(\w+) (\S+)$`)

func scrape(t require.TestingT, service string) map[string]string {
	res, err := exampletest.Send(http.MethodGet, service+"/metrics", "")
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, res.Status, res.Body)
	values := map[string]string{}
	for _, sample := range unlabelledSample.FindAllStringSubmatch(res.Body, -1) {
		values[sample[1]] = sample[2]
	}
	return values
}

// scrapeWith returns the first scrape that has a gauge. One that is slow to read is left out.
func scrapeWith(t *testing.T, service, gauge string) (values map[string]string) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		values = scrape(t, service)
		assert.Contains(t, values, gauge)
	}, exampletest.Patience, 20*time.Millisecond)
	return values
}

func monitoringFile(t *testing.T, name string) []byte {
	content, err := os.ReadFile(filepath.Join("monitoring", name))
	require.NoError(t, err)
	return content
}

func dashboardQueries(t *testing.T) (queries []string) {
	for _, name := range []string{"events.json", "infrastructure.json"} {
		var dashboard struct {
			Panels []struct{ Targets []struct{ Expr string } }
		}
		require.NoError(t, json.Unmarshal(monitoringFile(t, "grafana/dashboards/"+name), &dashboard))
		require.Len(t, dashboard.Panels, 4, name)
		for _, panel := range dashboard.Panels {
			require.NotEmpty(t, panel.Targets, name)
			for _, target := range panel.Targets {
				queries = append(queries, target.Expr)
			}
		}
	}
	return queries
}

// prometheusAPI is the address of a running Prometheus.
type prometheusAPI string

// startPrometheus runs the shipped configuration, with another target and
// shorter intervals.
func startPrometheus(t *testing.T, binary, target string) prometheusAPI {
	const shippedTarget = "127.0.0.1:5000"
	config := string(monitoringFile(t, "prometheus.yml"))
	require.Contains(t, config, shippedTarget)
	config = strings.NewReplacer(shippedTarget, target, "15s", "1s").Replace(config)
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(config), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "alerts.yml"), monitoringFile(t, "alerts.yml"), 0o600))

	port, err := child.FreePort()
	require.NoError(t, err)
	addr := "127.0.0.1:" + port
	var output child.Output
	cmd := exec.CommandContext(t.Context(), binary, "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+addr)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &output, &output
	process, err := child.Start(cmd, syscall.SIGKILL)
	require.NoError(t, err)
	t.Cleanup(func() {
		process.Kill()
		if t.Failed() {
			t.Log(output.Tail())
		}
	})
	return prometheusAPI(addr)
}

func (p prometheusAPI) get(t require.TestingT, path string, data any) {
	res, err := exampletest.Send(http.MethodGet, "http://"+string(p)+"/api/v1/"+path, "")
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, res.Status, res.Body)
	require.NoError(t, json.Unmarshal([]byte(res.Body), &struct{ Data any }{data}))
}

// query returns the present value of each series that has one.
func (p prometheusAPI) query(t require.TestingT, expr string) (values []string) {
	var data struct{ Result []struct{ Value [2]any } }
	p.get(t, "query?query="+url.QueryEscape(expr), &data)
	for _, series := range data.Result {
		if value := fmt.Sprint(series.Value[1]); value != "NaN" {
			values = append(values, value)
		}
	}
	return values
}
