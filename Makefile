# Narrow a run with, for example: make test PKGS=./outbox/... TESTFLAGS='-run Relay -v'
PKGS ?= ./...
TESTFLAGS ?=
BENCHFLAGS ?=
SEED ?= 1
FUZZTIME ?= 10s

GOLANGCI_LINT_VERSION := 2.15.0
TOOLS_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/onceward/golangci-lint-$(GOLANGCI_LINT_VERSION)

# ./... stops at a nested module, so each one is visited in turn.
MODULES := $(patsubst %/go.mod,%,$(shell find . -name go.mod -not -path '*/testdata/*' -not -path '*/.*' | sort))
TEST_MODULES := $(if $(filter ./...,$(PKGS)),$(MODULES),.)

.PHONY: test test-modules test-pgbouncer torture fuzz bench vet lint check-install api race-flags

# Every test, with the race detector, on throwaway servers.
test:
	@go run ./internal/testkit/withservers $(MAKE) --no-print-directory test-modules

# The Go cache cannot see a server's state, hence -count=1. Tests mostly wait for
# servers, hence -p. The race detector's pointer checks more than double the cost
# of SQLite, which is translated from C, so it gets only the checks for races.
RACE := -race -gcflags=modernc.org/...=-d=checkptr=0
GO_TEST := test $(RACE) -vet=off -count=1 -p=4 -parallel=4 -timeout=10m

race-flags:
	@echo $(RACE)

# The torture test runs alone, since it needs every core.
test-modules:
	@status=0; for module in $(TEST_MODULES); do \
		all=$$(go -C $$module list $(PKGS)) || exit 1; \
		for group in "$$(echo "$$all" | grep -v '/torture$$')" "$$(echo "$$all" | grep '/torture$$')"; do \
			[ -z "$$group" ] || go -C $$module $(GO_TEST) $(TESTFLAGS) $$group || status=1; \
		done; \
	done; exit $$status

# The library's suites, with every connection to PostgreSQL through PgBouncer.
test-pgbouncer: PKGS = $(foreach dir,store ids idempotency outbox dedup saga observe oncewardtest console cmd internal/inspect,./$(dir)/...)
test-pgbouncer:
	@go run ./internal/testkit/withservers sh -c 'export ONCEWARD_TEST_POSTGRES="$${ONCEWARD_TEST_PGBOUNCER:?}"; exec "$$@"' sh \
		$(MAKE) --no-print-directory test-modules PKGS='$(PKGS)'

# The long form of the fault test, which docs/guarantees.md describes.
torture:
	@ONCEWARD_TEST_REQUIRE=1 go run ./internal/testkit/withservers go -C test test -count=1 -timeout=15m -v $(TESTFLAGS) ./torture -seed=$(SEED) -requests=50000 -faults=108

# Each fuzz target in turn, for FUZZTIME. A failing input is saved under its
# package's testdata, where it becomes a seed.
fuzz:
	@status=0; for module in $(TEST_MODULES); do \
		list=$$(go -C $$module test -list '^Fuzz' $(PKGS)) || { echo "$$list"; exit 1; }; \
		for target in $$(echo "$$list" | awk '/^Fuzz/ { names[n++] = $$1 } /^ok/ { for (i = 0; i < n; i++) print $$2 ":" names[i]; n = 0 }'); do \
			echo "$$target"; \
			go -C $$module test -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x $(TESTFLAGS) $${target%:*} || status=1; \
		done; \
	done; exit $$status

# Onceward beside its peers, on throwaway servers. docs/performance.md has the method.
bench:
	@go run ./internal/testkit/withservers -bench go -C bench run . $(BENCHFLAGS)

# The type check, tests included.
vet:
	@for module in $(MODULES); do \
		go -C $$module build -o /dev/null ./... && go -C $$module vet ./... || exit 1; \
	done

# Uses the pinned version from PATH or GOPATH/bin, or else builds it once, without
# the race detector that CI puts in GOFLAGS.
# GOGC saves a third of its time.
lint:
	@for linter in golangci-lint "$$(go env GOPATH)/bin/golangci-lint" "$(TOOLS_DIR)/golangci-lint" ""; do \
		[ "$$("$$linter" version --short 2>/dev/null)" = $(GOLANGCI_LINT_VERSION) ] && break; \
	done; \
	if [ -z "$$linter" ]; then \
		linter="$(TOOLS_DIR)/golangci-lint"; \
		echo "installing golangci-lint $(GOLANGCI_LINT_VERSION) in $(TOOLS_DIR)"; \
		GOFLAGS= GOBIN="$(TOOLS_DIR)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_LINT_VERSION) || exit 1; \
	fi; \
	status=0; for module in $(MODULES); do \
		(cd $$module && GOGC=400 "$$linter" run --config "$(CURDIR)/.golangci.yml" ./...) || status=1; \
	done; exit $$status

# Adds new names, flags, metrics and migrations to the baselines under api/.
api:
	@ONCEWARD_TEST_RECORD=1 go test -count=1 -run 'Baseline$$' ./cmd/onceward ./observe/prom
	@ONCEWARD_TEST_RECORD=1 go -C test test -count=1 -run 'TheAPI|NeverEdited' ./api

# The README's install steps and program, from a module outside the checkout.
check-install:
	@scripts/check-install
