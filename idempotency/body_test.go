package idempotency_test

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
)

// content makes a request's body and Content-Type from an amount.
type content func(amount string) (body, contentType string)

func asJSON(amount string) (string, string) { return `[` + amount + `,"EUR"]`, "application/json" }

func asForm(amount string) (string, string) {
	return "to=ann&amount=" + amount, "application/x-www-form-urlencoded"
}

func asGzip(amount string) (string, string) {
	body, contentType := asJSON(amount)
	return compress(body, gzip.NewWriter), contentType
}

func compress[W io.WriteCloser](text string, open func(io.Writer) W) string {
	var b strings.Builder
	w := open(&b)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return b.String()
}

// asParts puts the amount in one place of a form, whose boundary is new each time.
func asParts(place string) content {
	return func(amount string) (string, string) {
		at := map[string]string{"value": "0", "file name": "0", "file": "0"}
		at[place] = amount
		var b strings.Builder
		w := multipart.NewWriter(&b)
		_ = w.WriteField("amount", at["value"])
		file, _ := w.CreateFormFile("invoice", at["file name"])
		_, _ = io.WriteString(file, at["file"])
		_ = w.Close()
		return b.String() + strings.Repeat("epilogue", 1000), w.FormDataContentType()
	}
}

// What outer middleware does to a body.
func parseForm(_ http.ResponseWriter, r *http.Request)  { _ = r.ParseForm() }
func parseParts(_ http.ResponseWriter, r *http.Request) { _ = r.ParseMultipartForm(1 << 20) }
func readAll(_ http.ResponseWriter, r *http.Request)    { _, _ = io.ReadAll(r.Body) }
func readStart(_ http.ResponseWriter, r *http.Request)  { _, _ = io.ReadFull(r.Body, make([]byte, 3)) }
func closeBody(_ http.ResponseWriter, r *http.Request)  { _ = r.Body.Close() }
func limit(w http.ResponseWriter, r *http.Request)      { r.Body = http.MaxBytesReader(w, r.Body, 1<<20) }
func tee(_ http.ResponseWriter, r *http.Request) {
	r.Body = io.NopCloser(io.TeeReader(r.Body, io.Discard))
}
func gunzip(_ http.ResponseWriter, r *http.Request) { r.Body, _ = gzip.NewReader(r.Body) }

func restore(_ http.ResponseWriter, r *http.Request) {
	data, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(data))
}

func peek(_ http.ResponseWriter, r *http.Request) {
	start := make([]byte, 3)
	_, _ = io.ReadFull(r.Body, start)
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), r.Body))
}

func inTurn(steps ...http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, step := range steps {
			step(w, r)
		}
	}
}

// describe answers with all that a handler can learn of the content.
func describe(w http.ResponseWriter, r *http.Request) {
	fmt.Fprint(w, r.PostForm)
	if r.MultipartForm != nil && len(r.MultipartForm.File) > 0 {
		if file, header, err := r.FormFile("invoice"); err == nil {
			defer file.Close()
			fmt.Fprint(w, header.Filename)
			_, _ = io.Copy(w, file)
		}
		return
	}
	data, _ := io.ReadAll(r.Body)
	_, _ = w.Write(data)
}

// eachFraming sends bodies with a Content-Length, and then with none.
func eachFraming(t *testing.T, test func(t *testing.T, frame func(string) io.Reader)) {
	t.Run("with a length", func(t *testing.T) { test(t, func(s string) io.Reader { return strings.NewReader(s) }) })
	t.Run("with none", func(t *testing.T) { test(t, func(s string) io.Reader { return io.MultiReader(strings.NewReader(s)) }) })
}

func TestContentThatOuterMiddlewareLeavesIsCompared(t *testing.T) {
	t.Parallel()
	toDisk := func(_ http.ResponseWriter, r *http.Request) { _ = r.ParseMultipartForm(0) }
	eachRig(t, func(t *testing.T, g rig) {
		for _, tt := range []struct {
			name    string
			outer   http.HandlerFunc
			content content
		}{
			{"a parsed form", parseForm, asForm},
			{"a form that was parsed and closed", inTurn(parseForm, closeBody), asForm},
			{"a form that was restored and then parsed", inTurn(restore, parseForm), asForm},
			{"a form that was parsed and then restored empty", inTurn(parseForm, restore), asForm},
			{"a multipart value", parseParts, asParts("value")},
			{"a file's name", parseParts, asParts("file name")},
			{"a file in memory", inTurn(parseParts, closeBody), asParts("file")},
			{"a file on disk", toDisk, asParts("file")},
			{"a file that was parsed through another reader", inTurn(peek, parseParts), asParts("file")},
			{"JSON that ParseForm left alone", parseForm, asJSON},
			{"a limited body", limit, asJSON},
			{"a restored body", restore, asJSON},
			{"a body whose start was put back", peek, asJSON},
			{"a decompressed body with a stale length", gunzip, asGzip},
			{"a decompressed body that is limited", inTurn(gunzip, limit), asGzip},
			{"a body that was decompressed in memory", inTurn(gunzip, restore), asGzip},
		} {
			t.Run(tt.name, func(t *testing.T) {
				eachFraming(t, func(t *testing.T, frame func(string) io.Reader) {
					pay := func(post client, amount string) answer {
						body, contentType := tt.content(amount)
						return post("/", frame(body), "Content-Type", contentType)
					}
					want := pay(g.serve(t, behind(tt.outer, http.HandlerFunc(describe))), "17").Body
					require.Contains(t, want, "17")
					post := g.serve(t, behind(tt.outer, g.wrap(t, idempotency.HTTPConfig{}, describe)))
					require.Equal(t, want, pay(post, "17").Body)
					again := pay(post, "17")
					require.True(t, again.replayed())
					require.Equal(t, want, again.Body)
					require.Contains(t, pay(post, "99").Body, "KEY_REUSED")
				})
			})
		}
	})
}

func TestContentThatOuterMiddlewareTookIsRefused(t *testing.T) {
	t.Parallel()
	stream := func(_ http.ResponseWriter, r *http.Request) {
		if parts, err := r.MultipartReader(); err == nil {
			_, _ = parts.ReadForm(1 << 20)
		}
	}
	eachRig(t, func(t *testing.T, g rig) {
		for _, tt := range []struct {
			name    string
			outer   http.HandlerFunc
			content content
		}{
			{"read whole", readAll, asJSON},
			{"read in part", readStart, asJSON},
			{"closed", closeBody, asJSON},
			{"read and closed", inTurn(readAll, closeBody), asJSON},
			{"limited and read in part", inTurn(limit, readStart), asJSON},
			{"wrapped and read in part", inTurn(tee, readStart), asJSON},
			{"restored and read in part", inTurn(restore, readStart), asJSON},
			{"decompressed and read", inTurn(gunzip, readAll), asGzip},
			{"read before the form was parsed", inTurn(readAll, parseForm), asForm},
			{"parsed on a copy of the request", func(w http.ResponseWriter, r *http.Request) { parseForm(w, r.Clone(r.Context())) }, asForm},
			{"streamed part by part", stream, asParts("value")},
			{"thrown away", func(_ http.ResponseWriter, r *http.Request) { r.Body = http.NoBody }, asJSON},
		} {
			t.Run(tt.name, func(t *testing.T) {
				eachFraming(t, func(t *testing.T, frame func(string) io.Reader) {
					post := g.serve(t, behind(tt.outer, g.wrap(t, idempotency.HTTPConfig{}, func(_ http.ResponseWriter, r *http.Request) {
						assert.Empty(t, r.Header.Get("Idempotency-Key"), "the handler ran")
					})))
					logged := len(g.log.String())
					body, contentType := tt.content("17")
					got := post("/", frame(body), "Content-Type", contentType)
					require.Equal(t, 500, got.Status)
					require.Contains(t, got.Body, "read the request body")
					require.Contains(t, g.log.String()[logged:], "outer middleware has read or closed")
					require.Equal(t, 500, post("/", frame(body), "Content-Type", contentType, "Expect", "100-continue").Status, "after 100 Continue")
					require.Equal(t, 200, post("/", frame(body), "Content-Type", contentType, "Idempotency-Key", "").Status, "with no key")
				})
			})
		}
	})
}

func TestAnEmptyBodyIsNotTakenForOneThatWasRead(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		for name, outer := range map[string]http.HandlerFunc{"untouched": nil, "limited": limit, "wrapped": tee, "restored": restore} {
			t.Run(name, func(t *testing.T) {
				eachFraming(t, func(t *testing.T, frame func(string) io.Reader) {
					post := g.serve(t, behind(outer, g.wrap(t, idempotency.HTTPConfig{}, describe)))
					require.Equal(t, 200, post("/", frame("")).Status)
					require.True(t, post("/", frame("")).replayed())
				})
			})
		}
	})
}

func TestAParsedFormKeepsToTheBodyLimit(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		post := g.serve(t, behind(parseParts, g.wrap(t, idempotency.HTTPConfig{BodyBytes: 10000}, describe)))
		for _, content := range []content{asForm, asParts("file")} {
			body, contentType := content(strings.Repeat("9", 10001))
			require.Equal(t, 413, post("/", io.MultiReader(strings.NewReader(body)), "Content-Type", contentType).Status)
		}
	})
}

func TestTheFingerprintOfABodyThatCanBeReadDoesNotChange(t *testing.T) {
	t.Parallel()
	parseAndRestore := func(w http.ResponseWriter, r *http.Request) {
		var seen bytes.Buffer
		rest := r.Body
		r.Body = io.NopCloser(io.TeeReader(rest, &seen))
		parseParts(w, r)
		r.Body = io.NopCloser(io.MultiReader(&seen, rest))
	}
	eachRig(t, func(t *testing.T, g rig) {
		for _, outer := range []http.HandlerFunc{nil, parseAndRestore} {
			for _, content := range []content{asForm, asParts("file")} {
				body, contentType := content("17")
				post := g.serve(t, behind(outer, g.wrap(t, idempotency.HTTPConfig{}, func(w http.ResponseWriter, r *http.Request) {
					req, _ := idempotency.RequestFrom(r.Context())
					fmt.Fprint(w, req.Fingerprint)
				})))
				want := idempotency.FingerprintOf("POST", "/pay", "a=b", fmt.Sprintf("%x", sha256.Sum256([]byte("b"+body))))
				require.Equal(t, want.String(), post("/pay?a=b", strings.NewReader(body), "Content-Type", contentType, "Idempotency-Key", want.String()).Body)
			}
		}
	})
}
