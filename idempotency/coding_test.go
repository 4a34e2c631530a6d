package idempotency_test

import (
	"cmp"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func compressed(coding, body string) step {
	return inTurn(set("Content-Encoding", coding), set("Content-Length", strconv.Itoa(len(body))), set("Content-Type", "text/plain"),
		set("Etag", `"1"`), set("Content-Digest", "sha-256=:stored:"), status(201), write(body))
}

func TestAReplayIsInACodingThatTheRetryAccepts(t *testing.T) {
	t.Parallel()
	text := strings.Repeat("a receipt ", 1000)
	gzipped, deflated := compress(text, gzip.NewWriter), compress(text, zlib.NewWriter)
	bare := compress(text, func(w io.Writer) *flate.Writer {
		fw, _ := flate.NewWriter(w, flate.BestSpeed)
		return fw
	})
	eachRig(t, func(t *testing.T, g rig) {
		for _, tt := range []struct {
			name           string
			coding, stored string
			first, retry   string // Accept-Encoding; the first accepts anything by default
			wantCoding     string
			want           string // "" if the body is omitted
		}{
			{name: "no header gets none", coding: "gzip", stored: gzipped, want: text},
			{name: "identity gets none", coding: "gzip", stored: gzipped, retry: "identity", want: text},
			{name: "another coding gets none", coding: "gzip", stored: gzipped, retry: "br, deflate", want: text},
			{name: "a weight of zero refuses", coding: "gzip", stored: gzipped, retry: "*, GZIP ; q=0.0", want: text},
			{name: "a small weight accepts", coding: "gzip", stored: gzipped, retry: "br, gzip;q=0.001", wantCoding: "gzip", want: gzipped},
			{name: "a star accepts", coding: "gzip", stored: gzipped, retry: "br, *;q=0.1", wantCoding: "gzip", want: gzipped},
			{name: "x-gzip is gzip", coding: "x-gzip", stored: gzipped, retry: "gzip", wantCoding: "x-gzip", want: gzipped},
			{name: "deflate is decoded", coding: "deflate", stored: deflated, retry: "gzip", want: text},
			{name: "deflate with no zlib header is decoded", coding: "deflate", stored: bare, want: text},
			{name: "two codings are decoded", coding: "deflate, gzip", stored: compress(deflated, gzip.NewWriter), retry: "gzip", want: text},
			{name: "refusing identity gets deflate", coding: "gzip", stored: gzipped, retry: "deflate, identity;q=0", wantCoding: "deflate", want: deflated},
			{name: "refusing all else gets gzip", coding: "deflate", stored: deflated, retry: "gzip, *;q=0", wantCoding: "gzip", want: gzipped},
			{name: "refusing everything gets none", coding: "gzip", stored: gzipped, retry: "*;q=0", want: text},
			{name: "asking as before gets the same", coding: "gzip", stored: gzipped, first: "br", retry: "br", wantCoding: "gzip", want: gzipped},
			{name: "br is replayed if accepted", coding: "br", stored: "opaque", retry: "br", wantCoding: "br", want: "opaque"},
			{name: "br is omitted if not", coding: "br", stored: "opaque", retry: "gzip"},
			{name: "zstd is omitted if not", coding: "zstd", stored: "opaque"},
			{name: "a damaged body is omitted", coding: "gzip", stored: gzipped[:len(gzipped)-1]},
		} {
			t.Run(tt.name, func(t *testing.T) {
				post := g.serve(t, g.wrap(t, idempotency.HTTPConfig{}, compressed(tt.coding, tt.stored)))
				first := post("/", nil, "Accept-Encoding", cmp.Or(tt.first, "*"))
				require.Equal(t, tt.stored, first.Body)

				logged := len(g.log.String())
				got := post("/", nil, "Accept-Encoding", tt.retry)
				require.Equal(t, []any{201, true, false}, []any{got.Status, got.replayed(), got.Broken})
				require.Equal(t, tt.wantCoding, got.Header.Get("Content-Encoding"))
				require.Equal(t, tt.want, got.Body)
				assert.Equal(t, strconv.Itoa(len(tt.want)), got.Header.Get("Content-Length"))
				assert.Equal(t, tt.want == "", got.Header.Get("Idempotent-Body-Omitted") == "true")
				assert.Equal(t, tt.want == "", strings.Contains(g.log.String()[logged:], "without its body"))
				assert.Equal(t, tt.want == tt.stored, got.Header.Get("Content-Digest") != "")
				if tt.want != "" && tt.want != tt.stored {
					assert.Equal(t, `W/"1"`, got.Header.Get("Etag"))
				}
				require.Equal(t, first.timeless(), post("/", nil, "Accept-Encoding", "*").timeless(), "the record is as it was")
			})
		}
	})
}

func TestADecodedReplayKeepsItsTrailers(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		post := g.serve(t, g.wrap(t, idempotency.HTTPConfig{}, inTurn(
			set("Content-Encoding", "gzip"), write(compress("made", gzip.NewWriter)), flush,
			set(http.TrailerPrefix+"Rows", "1"), set(http.TrailerPrefix+"Content-Digest", "sha-256=:stored:"),
		)))
		post("/", nil, "Accept-Encoding", "gzip")
		got := post("/", nil)
		require.Equal(t, "made", got.Body)
		require.Equal(t, http.Header{"Rows": {"1"}}, got.Trailer)
	})
}

// counter keeps only the size of a body.
type counter struct {
	*httptest.ResponseRecorder
	size int
}

func (c *counter) Write(p []byte) (int, error) {
	c.size += len(p)
	return len(p), nil
}

// It is not parallel, since it counts the process's allocations.
func TestAHugeExpansionIsNeverHeldInMemory(t *testing.T) {
	mebibyte := compress(strings.Repeat("0", 1<<20), gzip.NewWriter)
	p := sqlPlace(t, testdb.New(t, testdb.SQLite), true).start()
	for name, tt := range map[string]struct{ stored, sent int }{"at the limit it is sent": {64, 64}, "past it it is omitted": {1024, 0}} {
		t.Run(name, func(t *testing.T) {
			h := p.wrap(t, idempotency.HTTPConfig{}, compressed("gzip", strings.Repeat(mebibyte, tt.stored)))
			call(h, "POST /", "", "Accept-Encoding", "gzip")
			var before, after runtime.MemStats
			w := &counter{ResponseRecorder: httptest.NewRecorder()}
			runtime.ReadMemStats(&before)
			h.ServeHTTP(w, newCall("POST /", ""))
			runtime.ReadMemStats(&after)
			require.Equal(t, []int{201, tt.sent << 20}, []int{w.Code, w.size})
			require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(32<<20))
		})
	}
}
