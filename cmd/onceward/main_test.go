package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) {
	// The watchdog that removes the built command has to outlive the tests.
	testenv.Main(m, goleak.IgnoreAnyFunction("github.com/onceward/onceward/internal/testkit/child.onDeath.func1"))
}

// each runs test on both databases. The command chooses its own driver.
func each(t *testing.T, test func(*testing.T, *testdb.DB, operator)) {
	t.Helper()
	testdb.On(t, func(t *testing.T, db *testdb.DB) { test(t, db, at(t, db)) }, testdb.Pgx, testdb.SQLite)
}

// operator calls the command in this process.
type operator struct {
	t           testing.TB
	url, schema string
	types       io.Reader // nil without a terminal
}

func at(t testing.TB, db *testdb.DB) operator { return operator{t: t, url: db.URL, schema: db.Schema} }

func (o operator) call(ctx context.Context, stdout, stderr io.Writer, args ...string) int {
	a := &app{
		stdin: o.types, terminal: o.types != nil, stdout: stdout, stderr: stderr, pace: time.Hour,
		getenv: func(name string) string { return map[string]string{"DATABASE_URL": o.url}[name] },
	}
	if o.schema != "" {
		args = append([]string{args[0], "--schema=" + o.schema}, args[1:]...)
	}
	return a.run(ctx, args)
}

// exits requires an exit code, and returns both streams.
func (o operator) exits(code int, args ...string) (stdout, stderr string) {
	o.t.Helper()
	var out, errs strings.Builder
	got := o.call(o.t.Context(), &out, &errs, args...)
	require.Equal(o.t, code, got, "%q printed:\n%s%s", args, &out, &errs)
	return out.String(), errs.String()
}

func (o operator) run(args ...string) string {
	o.t.Helper()
	stdout, stderr := o.exits(0, args...)
	assert.Empty(o.t, stderr)
	return stdout
}

func decode[T any](o operator, args ...string) (v T) {
	o.t.Helper()
	require.NoError(o.t, json.Unmarshal([]byte(o.run(append(args, "--json")...)), &v))
	return v
}

func TestAParkedMessageAndAStuckSagaAreFoundByTheRequestsKeyAndMended(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		shop := brokenshop.Open(t, db)
		sagaID := shop.Order(t, "k1")
		status, _ := o.exits(exitAttention, "status", "--check")
		assert.Regexp(t, `shipping +1\n(?s:.*)checkout +stuck +1\n`, status)

		story := o.run("trace", "k1")
		t.Log("\n", status, story, o.run("dead", "list"), o.run("dead", "show", "placed-k1"), o.run("saga", "list"), o.run("saga", "show", sagaID))
		for _, cause := range []string{"mailbox full", "no such depot", "carrier suspended", "held back by mail-k1"} {
			assert.Contains(t, story, cause)
		}
		remedies := regexp.MustCompile(`(?m)^  onceward ((?:dead|saga) .*)`).FindAllStringSubmatch(story, -1)
		require.Len(t, remedies, 3)

		shop.Fix()
		for _, remedy := range remedies {
			assert.Regexp(t, `^(Replayed 1 message|Resumed 1 saga)\.\n$`, o.run(strings.Fields(remedy[1])...))
		}
		db.Core().Advance(0) // spares the wait for a poll
		db.AwaitInt(t, 0, `SELECT (SELECT count(*) FROM {outbox}) + (SELECT count(*) FROM {outbox_held}) + (SELECT count(*) FROM {dedup_parked})
			+ (SELECT count(*) FROM {sagas} WHERE kind = 'checkout' AND status <> 'done')`)

		var after []string
		for _, e := range decode[inspect.Trace](o, "trace", "k1").Entries {
			after = append(after, fmt.Sprintf("%s %s %s", e.Kind, cmp.Or(e.Group, e.Name), e.State))
		}
		assert.Subset(t, after, []string{"consume shipping done", "saga checkout done", "step ship resumed", "step ship done"})
		o.run("status", "--check")
	})
}

func TestARealProcessReadsItsEnvironmentAndExitsWithItsCode(t *testing.T) {
	t.Parallel()
	program, db := proctest.Build(t, "."), testdb.New(t, testdb.SQLite)
	brokenshop.Park(t, db, "ledger", "no", brokenshop.Messages("m", 1)...)
	cmd := exec.CommandContext(t.Context(), program, "dead", "discard", "--all")
	cmd.Env, cmd.Stdin = append(cmd.Environ(), "DATABASE_URL="+db.URL), strings.NewReader("yes\n")
	out, _ := cmd.CombinedOutput()
	assert.Equal(t, exitRefused, cmd.ProcessState.ExitCode(), "a pipe is no terminal")
	assert.Contains(t, string(out), "delete 1 parked message")
}

func TestMistakesAreExplained(t *testing.T) {
	t.Parallel()
	o := at(t, testdb.New(t, testdb.SQLite))
	for _, tc := range []struct {
		args string
		code int
		says string
	}{
		{"stats", exitUsage, `did you mean "status"`},
		{"dead replya", exitUsage, `did you mean "replay"`},
		{"status --nope", exitUsage, "onceward status --help"},
		{"status --schema s", exitUsage, "SQLite has no schemas"},
		{"trace", exitUsage, "accepts 1 arg"},
		{"trace nothing", exitNotFound, "try its correlation id"},
		{"outbox show nothing", exitNotFound, "pending, delivered or parked"},
		{"dead list --limit 0", exitUsage, "from 1 to 1000"},
		{"dead list --after x", exitUsage, "not a cursor"},
		{"dead list --outbox --group g", exitUsage, "group outbox"},
		{"dead show nothing", exitNotFound, "dead list"},
		{"dead replay", exitUsage, "either ids or --all"},
		{"dead replay m --all", exitUsage, "either ids or --all"},
		{"dead replay m --topic t", exitUsage, "--topic goes with --all"},
		{"dead discard --all --yes --group=", exitUsage, "must not be empty"},
		{"saga list --status stuk", exitUsage, "one of running, undoing, stuck"},
		{"saga show nothing", exitNotFound, "onceward trace"},
		{"lag --window 0s", exitUsage, "positive duration"},
		{"prune --lag-retention 213504d", exitUsage, "positive duration"},
		{"migrate sql --dialect mysql", exitUsage, "postgres or sqlite"},
		{"id --prefix A", exitUsage, "prefix"},
		{"id --snowflake 1024", exitUsage, "0 to 1023"},
		{"id nonsense", exitUsage, "Give a ULID"},
	} {
		stdout, stderr := o.exits(tc.code, strings.Fields(tc.args)...)
		assert.Empty(t, stdout, tc.args)
		assert.Contains(t, stderr, tc.says, tc.args)
	}

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Equal(t, exitInterrupted, o.call(ctx, io.Discard, io.Discard, "status"))
}

func TestJSONKeepsItsNamesAndHasEmptyListsForNothing(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		for args, want := range map[string]string{
			"status": `{"pending":0, "retrying":0, "delayed":0, "parked":0, "oldest_pending_ns":0, "relays":0,
				"groups":[], "sagas":[], "sagas_overdue_ns":0, "oldest_retrying_ns":0, "oldest_retrying_saga_ns":0}`,
			"outbox list":        `{"messages":[], "next":""}`,
			"dead list":          `{"letters":[], "next":""}`,
			"dead replay --all":  `{"replayed":[], "skipped":[]}`,
			"dead discard --all": `{"discarded":[], "skipped":[]}`,
			"saga list":          `{"sagas":[], "next":""}`,
			"saga resume --all":  `{"resumed":[], "skipped":[]}`,
			"lag --window 1s":    `{"topics":[], "window_ns":1000000000}`,
			"prune":              `{"requests":0, "marks":0, "sagas":0, "barriers":0, "timings":0}`,
		} {
			assert.JSONEq(t, want, o.run(strings.Fields(args+" --json")...), args)
		}

		db.Exec(t, `INSERT INTO {lag} (created_at, done_at, took, id, consumer_group, topic, correlation_id, error)
			VALUES ({after -200000000000}, {after -199998000000}, 1, 'm', 'g', 't', 'c', '')`)
		assert.Contains(t, o.run("lag"), "No timings in the last 1h")
		assert.Regexp(t, `\nt +g +0 +0 +1 +0 +2s +2s +2s `, o.run("lag", "--window", "3d"))
		assert.Contains(t, o.run("lag", "--window", "3d", "--json"), `"p99_ns": 2000000000`)
		assert.Zero(t, decode[inspect.Pruned](o, "prune", "--lag-retention", "3d"))
		assert.Regexp(t, `timings +1\n`, o.run("prune", "--lag-retention", "2d"))
	})
}

func TestSagasArePagedShownResumedAndCancelled(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		shop := brokenshop.Open(t, db)
		first, second := shop.Order(t, "k1"), shop.Order(t, "k2")
		type page struct {
			Sagas []sagaView
			Next  string
		}
		one := decode[page](o, "saga", "list", "--status", "stuck", "--limit", "1")
		two := decode[page](o, "saga", "list", "--status", "stuck", "--limit", "1", "--after", one.Next)
		assert.Equal(t, []string{second, first, ""}, []string{one.Sagas[0].ID, two.Sagas[0].ID, two.Next})
		// A completion that takes too long offers nothing, and the user presses Tab again.
		offered := ":4\n"
		for began := time.Now(); offered == ":4\n" && time.Since(began) < testdb.Patience; {
			offered, _ = o.exits(0, "__complete", "saga", "resume", "")
		}
		assert.Equal(t, second+"\n"+first+"\n:4\n", offered)

		detail := decode[sagaDetail](o, "saga", "show", first, "--limit", "1")
		assert.JSONEq(t, `{"Key":"k1"}`, string(detail.State))
		assert.Equal(t, "charge", detail.History[0].Step)
		assert.Contains(t, o.run("saga", "show", first, "--after", detail.Next), "ship  failed")

		watch := decode[page](o, "saga", "list", "--kind", "watch").Sagas[0].ID
		stdout, stderr := o.exits(exitRefused, "saga", "cancel", watch, first)
		assert.Contains(t, stdout, "Cancelled 1 saga.\n", "what was done is told despite the error")
		assert.Contains(t, stderr, "point of no return")
		db.Exec(t, `UPDATE {sagas} SET state = $1 WHERE id = $2`, []byte("{broken"), watch)
		assert.JSONEq(t, `"{broken"`, string(decode[sagaDetail](o, "saga", "show", watch).State))

		shop.Fix()
		assert.Equal(t, "Resumed 0 sagas.\n", o.run("saga", "resume", "--all", "--kind", "watch"))
		assert.Equal(t, []string{first, second}, decode[map[string][]string](o, "saga", "resume", "--all")["resumed"])
		o.exits(exitRefused, "saga", "resume", first)
	})
}

func TestIDsAreMadeAndDecodedWithNoDatabase(t *testing.T) {
	t.Parallel()
	o := operator{t: t}
	for kind, args := range map[string][]string{"ulid": {"id"}, "public_id": {"id", "--prefix", "ord"}, "snowflake": {"id", "--snowflake", "0"}} {
		v := decode[idView](o, "id", strings.TrimSpace(o.run(args...)))
		assert.Equal(t, kind, v.Kind)
		assert.WithinDuration(t, time.Now(), v.Time, time.Hour)
	}
	for id, want := range map[string]string{
		"ord_01arz3ndektsv4rrffq69g5fav":       `2016-07-30 23:54:10.259Z\nPrefix +ord\nULID +01ARZ3NDEKTSV4RRFFQ69G5FAV\n`,
		"01563e3a-b5d3-d676-4c61-efb99302bd5b": `ULID +01ARZ3NDEKTSV4RRFFQ69G5FAV\n`,
		"4222976":                              `2010-11-04 01:42:54.658Z\nNode +7\n`,
	} {
		assert.Regexp(t, want, o.run("id", id))
	}
	assert.Zero(t, decode[idView](o, "id", "ffffffff-ffff-4fff-bfff-ffffffffffff").Time)
}

func TestEveryShellHasCompletion(t *testing.T) {
	t.Parallel()
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		assert.Contains(t, operator{t: t}.run("completion", shell), "__complete")
	}
	o := operator{t: t, url: filepath.Join(t.TempDir(), "none.db")}
	stdout, _ := o.exits(0, "__complete", "saga", "list", "--status", "")
	assert.Contains(t, stdout, "\nstuck\n")
}
