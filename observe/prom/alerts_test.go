package prom_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/baseline"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/observe/prom"
)

const rulesTest = "testdata/alerts_test.yml"

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(text)
}

func TestPromtoolSeesEachRecommendedAlertFireAndEnd(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), testenv.Binary(t, "promtool", "prometheus"), "test", "rules", rulesTest).CombinedOutput()
	assert.NoError(t, err, "%s", out)
}

// metrics returns the name and the labels of every metric, as name{a,b}.
func metrics(t *testing.T) (all []string) {
	t.Helper()
	observer, err := prom.NewObserver(prom.Config{})
	require.NoError(t, err)
	collector, err := prom.NewCollector(testdb.Empty(t, testdb.SQLite).Store, prom.CollectorConfig{})
	require.NoError(t, err)
	descs := make(chan *prometheus.Desc, 1000)
	observer.Describe(descs)
	collector.Describe(descs)
	close(descs)
	parts := regexp.MustCompile(`fqName: "(\w+)".*variableLabels: (\{.*?\})`)
	for desc := range descs {
		found := parts.FindStringSubmatch(desc.String())
		require.NotNil(t, found, desc.String())
		all = append(all, found[1]+found[2])
	}
	return all
}

func TestMetricsKeepToTheirBaseline(t *testing.T) {
	t.Parallel()
	baseline.Check(t, "../../api/metrics.txt", metrics(t))
}

func TestRecommendedAlertsUseRealMetricsAndAreExplained(t *testing.T) {
	t.Parallel()
	exported := strings.Join(metrics(t), " ")
	rules := readText(t, "../../docs/alerts.yml")
	for _, metric := range regexp.MustCompile(`onceward_\w+`).FindAllString(rules, -1) {
		assert.Contains(t, exported, strings.TrimSuffix(metric, "_bucket")+"{")
	}
	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules+readText(t, "../../examples/waiting-room/monitoring/alerts.yml"), -1)
	require.NotEmpty(t, alerts)
	for _, alert := range alerts {
		assert.Contains(t, readText(t, "../../docs/operations.md"), "| `"+alert[1]+"` |")
	}
}
