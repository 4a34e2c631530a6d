# Narrow a run with, for example: make test PKGS=./outbox/... TESTFLAGS='-run Relay -v'
PKGS ?= ./...
TESTFLAGS ?=
BENCHFLAGS ?=
SEED ?= 1
FUZZTIME ?= 10s

GOLANGCI_LINT_VERSION := 2.15.0
TOOLS_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/onceward/golangci-lint-$(GOLANGCI_LINT_VERSION)

# ./... stops at a nested module, so each one is visited in turn.
MODULES := $(patsubst %/go.mod,%,$(shell find . -name go.mod -not -path '*/testdata/*' -not -path '*/.*' | sort -r))
NESTED := $(filter-out .,$(MODULES))

# $(call patterns,MODULE) is the part of PKGS that lies in a module, as seen from it.
patterns = $(strip $(if $(filter .,$1),$(filter-out $(NESTED) $(NESTED:=/%),$(PKGS)), \
	$(filter ./...,$(PKGS)) $(patsubst $1%,.%,$(filter $1 $1/%,$(PKGS)))))

# $(call each,MODULES,COMMAND) runs a shell command for each module that PKGS
# reaches, with $module and $patterns set, and fails if any run did.
each = status=0; $(foreach m,$1,$(if $(call patterns,$m), \
	module=$m patterns='$(call patterns,$m)'; ($2) || status=1;)) exit $$status

.PHONY: test test-modules test-root test-nested test-alone test-pgbouncer torture fuzz bench vet lint check-install api race-flags

# SQLite is translated from C, and keeps its data outside Go's heap, where the
# race detector sees nothing but makes it several times slower. So of modernc.org
# only the database/sql driver is instrumented.
RACE := -race -gcflags=modernc.org/...=-race=false -gcflags=modernc.org/sqlite=-d=checkptr=0

race-flags:
	@echo $(RACE)

# In GOFLAGS, the flags also reach the go commands that tests run, which then find
# their packages compiled. The race detector would sleep a second at each exit.
# The Go cache cannot see a server's state, hence -count=1.
GO_TEST = GOFLAGS="$$(go env GOFLAGS) $(RACE)" GORACE="atexit_sleep_ms=0 $$GORACE" \
	go -C $$module test -vet=off -count=1 -parallel=4 -timeout=15m

# These start first, so that no core waits for them at the end.
SLOW := /(examples/[^/]*|outbox|saga|idempotency|dedup|rabbitmq|drivers)$$
# These need every core.
ALONE := /torture$$

# $(call run-tests,N,FILTER) tests those of a module's packages that pass FILTER, N at a time.
run-tests = all=$$(go -C $$module list $$patterns) || exit 1; \
	chosen=$$(echo "$$all" | $2) || exit 0; \
	$(GO_TEST) -p=$1 $(TESTFLAGS) $$(echo "$$chosen" | grep -E '$(SLOW)') $$(echo "$$chosen" | grep -Ev '$(SLOW)')

WITH_SERVERS = TMPDIR="$$(scripts/test-tmpdir)" go run ./internal/testkit/withservers

# Every test, with the race detector, on throwaway servers.
test:
	@$(WITH_SERVERS) $(MAKE) --no-print-directory test-modules

# Tests often wait for servers, so more packages run at once than there are cores.
test-modules:
	@status=0; \
	$(MAKE) --no-print-directory -k -j2 test-root test-nested || status=1; \
	$(MAKE) --no-print-directory test-alone && exit $$status

test-root:
	@$(call each,.,$(call run-tests,4,grep -Ev '$(ALONE)'))

test-nested:
	@$(call each,$(NESTED),$(call run-tests,2,grep -Ev '$(ALONE)'))

test-alone:
	@$(call each,$(MODULES),$(call run-tests,2,grep -E '$(ALONE)'))

# The library's suites, with every connection to PostgreSQL through PgBouncer.
test-pgbouncer: PKGS = $(foreach dir,store ids idempotency outbox dedup saga observe oncewardtest console cmd internal/inspect internal/storage,./$(dir)/...)
test-pgbouncer:
	@$(WITH_SERVERS) sh -c 'export ONCEWARD_TEST_POSTGRES="$${ONCEWARD_TEST_PGBOUNCER:?}"; exec "$$@"' sh \
		$(MAKE) --no-print-directory test-modules PKGS='$(PKGS)'

# The long form of the fault test, which docs/guarantees.md describes.
torture:
	@ONCEWARD_TEST_REQUIRE=1 go run ./internal/testkit/withservers go -C test test -count=1 -timeout=15m -v $(TESTFLAGS) ./torture -seed=$(SEED) -requests=50000 -faults=108 -nuisances=14

# Each fuzz target in turn, for FUZZTIME. A failing input is saved under its
# package's testdata, where it becomes a seed.
fuzz:
	@$(call each,$(MODULES),$(run-fuzz))

# The targets are read from the source, since go test -list would link every package.
run-fuzz = packages=$$(go -C $$module list $$patterns) || exit 1; \
	failed=0; for package in $$packages; do \
		dir=$$(echo $$package | sed 's|^github.com/onceward/onceward|.|'); \
		for target in $$(cat "$$dir"/*_test.go 2>/dev/null | sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p'); do \
			echo "$$package:$$target"; \
			go -C "$$dir" test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x $(TESTFLAGS) || failed=1; \
		done; \
	done; exit $$failed

# Onceward beside its peers, on throwaway servers. docs/performance.md has the method.
bench:
	@go run ./internal/testkit/withservers -bench go -C bench run . $(BENCHFLAGS)

# The type check, tests included. go list -export compiles without linking.
vet:
	@for module in $(MODULES); do \
		go -C $$module list -export ./... >/dev/null && go -C $$module vet ./... || exit 1; \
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
		GOFLAGS= GOGC=400 GOBIN="$(TOOLS_DIR)" go install -ldflags=-w github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_LINT_VERSION) || exit 1; \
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
