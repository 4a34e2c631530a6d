package idempotency_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// asFirstRelease replays a record as the first release does.
func asFirstRelease(t *testing.T, record []byte) http.HandlerFunc {
	data := bytes.NewBuffer(record)
	number := func() int {
		n, err := binary.ReadUvarint(data)
		require.NoError(t, err)
		return int(n)
	}
	text := func() string { return string(data.Next(number())) }
	require.Equal(t, 1, number(), "the format")
	code, header := number(), http.Header{}
	for range number() {
		name := text()
		header[name] = []string{}
		for range number() {
			header[name] = append(header[name], text())
		}
	}
	return inTurn(onHeader(func(h http.Header) {
		for name, values := range header {
			h[name] = values
		}
	}), status(code), write(data.String()))
}

func (g rig) record(t *testing.T) []byte {
	return testdb.Column[[]byte](t, g.db, `SELECT result FROM {idempotency} WHERE operation = $1`, t.Name())[0]
}

func (g rig) replaceRecord(t *testing.T, record string) {
	g.db.Exec(t, `UPDATE {idempotency} SET result = $1 WHERE operation = $2`, []byte(record), t.Name())
}

func TestTheFirstReleaseReplaysWhatIsStored(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		g.serve(t, behind(perRequest, g.wrap(t, idempotency.HTTPConfig{}, inTurn(
			add("Set-Cookie", "cart=1"), add("Vary", "Accept"), del("Cache-Control"), suppress("Date"), set("Content-Type", "text/plain"),
			status(201), write("ma"), flush, write("de"), set(http.TrailerPrefix+"Sum", "1"),
		))))("/", nil, "Visit", "1")
		require.NotContains(t, string(g.record(t)), "session=1", "outer middleware's cookie was stored")
		require.Equal(t, answer{Status: 201, Body: "made", Header: http.Header{
			"Set-Cookie": {"cart=1"}, "Vary": {"Header-1", "Accept"}, "X-Correlation-Id": {"outer"},
			"Content-Type": {"text/plain"}, "Content-Length": {"4"},
		}}, g.serve(t, behind(perRequest, asFirstRelease(t, g.record(t))))("/", nil, "Visit", "1"))
	})
}

func TestStoredResponsesGoOnReplaying(t *testing.T) {
	t.Parallel()
	const head = "\x01\xc9\x01" // the format, and 201
	details := func(fields string) string {
		return fmt.Sprintf("%conceward details %s\x00", len("onceward details ")+len(fields), fields)
	}
	const addsVary = "\x00\x00\x00\x00\x01\x04Vary\x02\x00\x01\x06Accept\x00\x00"
	eachRig(t, func(t *testing.T, g rig) {
		for _, tt := range []struct {
			name, record string
			status       int
			vary         []string
		}{
			{"the first release's headers replace", head + "\x01\x04Vary\x01\x06Accept" + "made", 201, []string{"Accept"}},
			{"the first release's header with no values is deleted", head + "\x01\x04Vary\x00" + "made", 201, nil},
			{
				"the first release's gzip is decoded", head + "\x01\x10Content-Encoding\x01\x04gzip" + compress("made", gzip.NewWriter),
				201, []string{"Header-2", "Accept-Encoding"},
			},
			{"an edit adds", head + "\x01" + details(addsVary) + "made", 201, []string{"Header-2", "Accept"}},
			{"a later release's details are ignored", head + "\x01" + details(addsVary+"more") + "made", 201, []string{"Header-2", "Accept"}},
			{"details that are cut short are an error", head + "\x01" + details(addsVary[:8]) + "made", 500, []string{"Header-2"}},
			{"a cut past the body is an error", head + "\x01" + details("\x00\x00\x00\x01\x05\x00\x00\x00") + "made", 500, []string{"Header-2"}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				post := g.serve(t, behind(perRequest, g.wrap(t, idempotency.HTTPConfig{}, inTurn())))
				post("/", nil)
				g.replaceRecord(t, tt.record)
				got := post("/", nil, "Visit", "2")
				assert.Equal(t, tt.status, got.Status)
				assert.Equal(t, tt.vary, got.Header["Vary"])
				assert.Equal(t, tt.status == 201, got.Body == "made")
			})
		}
	})
}
