package main

import (
	"encoding/json"
	"io"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

// parked lists letters two at a time.
func parked(o operator, flags ...string) (names []string) {
	for after := ""; ; {
		page := decode[struct {
			Letters []letterView
			Next    string
		}](o, append([]string{"dead", "list", "--limit", "2", "--after", after}, flags...)...)
		names = append(names, convert(page.Letters, func(l letterView) string { return l.Group + ":" + l.ID })...)
		if after = page.Next; after == "" {
			return names
		}
	}
}

func TestFlagsAndIDsSelectExactlyTheirLetters(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		for _, group := range []string{"", "g", "h"} {
			brokenshop.Park(t, db, group, "no", append(brokenshop.Messages("a", 2), brokenshop.Messages("b", 1)...)...)
		}
		assert.Equal(t, []string{":b-0", "g:b-0", "h:b-0"}, parked(o, "--topic", "b"))
		assert.Contains(t, o.run("dead", "list", "--limit", "1"), "add: --after 1\n")

		_, stderr := o.exits(exitUsage, "dead", "replay", "a-0")
		assert.Contains(t, stderr, "--outbox, --group g, --group h")
		o.exits(exitNotFound, "dead", "replay", "--group", "g", "b-0", "typo")
		assert.Len(t, parked(o), 9, "a wrong id changes nothing")

		assert.JSONEq(t, `{"replayed":[{"id":"a-0","group":""}], "skipped":[]}`, o.run("dead", "replay", "--outbox", "a-0", "a-0", "--json"))
		assert.Equal(t, "Discarded 2 messages.\n", o.run("dead", "discard", "--all", "--group", "g", "--topic", "a", "--yes"))
		assert.Equal(t, []string{":a-1", ":b-0", "g:b-0", "h:a-0", "h:a-1", "h:b-0"}, parked(o))
		assert.Equal(t, "Replayed 6 messages.\n", o.run("dead", "replay", "--all"))
		assert.Empty(t, parked(o))
	})
}

func TestBulkWorkGoesPastOnePage(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	brokenshop.Park(t, db, "", "no", brokenshop.Messages("m", 1)...)
	db.Exec(t, `WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < $1)
		INSERT INTO {outbox_held} (seq, id, created_at, shard, topic, key, correlation_id, envelope, payload, state)
		SELECT seq + n, id || n, created_at, shard, topic, key, correlation_id, envelope, payload, state FROM {outbox_held}, copies`, longestPage)
	_, stderr := at(t, db).exits(exitRefused, "dead", "discard", "--all")
	assert.Contains(t, stderr, "delete 1001 parked messages")
}

// hesitant does something before it answers.
type hesitant func() string

func (h hesitant) Read(p []byte) (int, error) { return copy(p, h()), io.EOF }

func TestADiscardNeedsAYesAndTakesOnlyWhatWasCounted(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		brokenshop.Park(t, db, "g", "no", brokenshop.Messages("m", 2)...)
		for _, which := range []string{"--all", "m-0"} {
			_, stderr := o.exits(exitRefused, "dead", "discard", which)
			assert.Contains(t, stderr, "--yes")
		}
		person := o
		for _, answer := range []string{"", "\n", "n\n", "yeah, no\n"} {
			person.types = strings.NewReader(answer)
			_, stderr := person.exits(exitRefused, "dead", "discard", "--all")
			assert.Contains(t, stderr, "delete 2 parked messages for good. Go ahead? [y/N]")
		}
		require.Len(t, parked(o), 2)

		person.types = hesitant(func() string {
			brokenshop.Park(t, db, "g", "no", brokenshop.Messages("new", 1)...)
			o.run("dead", "replay", "m-0")
			return "Y\n"
		})
		stdout, _ := person.exits(0, "dead", "discard", "--all", "--json")
		assert.JSONEq(t, `{"discarded":[{"id":"m-1","group":"g"}], "skipped":[{"id":"m-0","group":"g"}]}`, stdout)
		assert.Equal(t, []string{"g:new-0"}, parked(o))
	})
}

const unruly = "-\x1b[2J\x1b]0;title\a\u009b31m\u202e\u2066\u2028\U000e0041\x7f\r\b\t'$(false)\nforged 顧客"

func TestWhatUsersWroteStaysTextInTheTerminal(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	o := at(t, db)
	m := onceward.Message{
		ID: unruly, Topic: unruly, Key: unruly, Headers: map[string]string{unruly: unruly}, Payload: []byte(unruly + "\x9b"),
		Origin: onceward.Origin{CorrelationID: unruly, CausationID: unruly},
	}
	brokenshop.Park(t, db, "", unruly, m)
	brokenshop.Park(t, db, unruly, unruly, m)
	db.Exec(t, `INSERT INTO {sagas} (created_at, updated_at, id, kind, key, status, owner, plan, step, error, correlation_id, fingerprint, envelope, state)
		VALUES ({now}, {now}, $1, $1, $1, 'stuck', '', $1, $1, $1, $1, $2, $2, $2)`, unruly, []byte("\"\u009b\u202e\x9b顧客\""))

	for _, args := range [][]string{
		{"status"}, {"dead", "list"}, {"dead", "show", "--outbox", "--", unruly}, {"trace", "--", unruly},
		{"saga", "list"}, {"saga", "show", "--", unruly}, {"dead", "show", "--", unruly}, {"status", "-" + unruly},
	} {
		for _, format := range []string{"--json=false", "--json"} {
			var out strings.Builder
			o.call(t.Context(), &out, &out, append([]string{format}, args...)...)
			assert.Regexp(t, `^[ -~\n顧客…]+$`, out.String(), "%q", args)
			assert.Contains(t, out.String(), "顧客", "%q", args)
			assert.NotContains(t, out.String(), "\nforged", "%q", args)
		}
	}

	var shown struct {
		ID      string
		Payload *string
		Bytes   []byte `json:"payload_base64"`
	}
	require.NoError(t, json.Unmarshal([]byte(o.run("dead", "show", "--json", "--outbox", "--", unruly)), &shown))
	assert.Equal(t, []any{unruly, (*string)(nil), m.Payload}, []any{shown.ID, shown.Payload, shown.Bytes}, "JSON loses nothing")
	offered, _ := o.exits(0, "__complete", "dead", "replay", "")
	assert.Equal(t, ":4\n", offered)
}

func TestASuggestedArgumentCanBePastedIntoAShell(t *testing.T) {
	t.Parallel()
	bash := testenv.Binary(t, "bash", "bash")
	for _, id := range []string{"plain", "two words", "*", `back\slash`, "~", unruly} {
		out, err := exec.CommandContext(t.Context(), bash, "-c", "printf %s "+line(word(id))).Output()
		require.NoError(t, err)
		assert.Equal(t, id, string(out))
	}
	assert.Equal(t, "-- '--all'", operand("--all"))
}

// signalling sends on what is written to it, if there is room.
type signalling chan string

func (s signalling) Write(p []byte) (int, error) {
	select {
	case s <- string(p):
	default:
	}
	return len(p), nil
}

func TestLongWorkReportsItsProgressOnStandardError(t *testing.T) {
	t.Parallel()
	for terminal, want := range map[bool]string{false: `^replayed 1 of 2 \(\w+\)\n$`, true: `^\r\x1b\[Kreplayed 1 of 2 \(\w+\)$`} {
		var stdout strings.Builder
		stderr := make(signalling, 1)
		a := &app{stdout: &stdout, stderr: stderr, terminal: terminal, pace: time.Millisecond}
		var report string
		require.NoError(t, change(t.Context(), a, "replayed", "message", []bool{false, true}, true, func(slow bool) error {
			for slow && !strings.Contains(report, "1 of") {
				report = testdb.Receive(t, stderr)
			}
			return nil
		}))
		assert.Regexp(t, want, report)
		assert.Equal(t, "Replayed 2 messages.\n", stdout.String())
	}
}
