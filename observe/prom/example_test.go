package prom_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/observe/prom"
	"github.com/onceward/onceward/store"
)

func Example() {
	observer, err := prom.NewObserver(prom.Config{})
	exampledb.Check(err)
	db, remove := exampledb.OpenWith(store.Config{Observer: observer})
	defer remove()
	tables, err := prom.NewCollector(db, prom.CollectorConfig{})
	exampledb.Check(err)

	registry := prometheus.NewRegistry()
	registry.MustRegister(observer, tables)
	handler := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if strings.HasPrefix(line, "onceward_outbox_p") {
			fmt.Print(line)
		}
	}
	// Output:
	// onceward_outbox_parked 0
	// onceward_outbox_pending 0
}
