package idempotency

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

const (
	// mostDecodedBytes bounds the work of decoding a replay, and what outer
	// middleware that buffers would hold, unless Limits.PayloadBytes is larger.
	mostDecodedBytes = 64 << 20

	// mostCodings bounds the decoders of one body, each of which has a window.
	mostCodings = 4
)

// acceptEncoding returns a digest of the request's Accept-Encoding.
func acceptEncoding(r *http.Request) string {
	sum := FingerprintOf(r.Header.Values("Accept-Encoding")...)
	return string(sum[:8])
}

// accepted holds the weights in an Accept-Encoding header. With no header it
// accepts no coding: RFC 9110 allows any, but such a client seldom decodes one.
type accepted map[string]float64

func parseAccepted(values []string) accepted {
	a := accepted{}
	for item := range strings.SplitSeq(strings.ToLower(strings.Join(values, ",")), ",") {
		coding, params, _ := strings.Cut(item, ";")
		weight := 1.0
		for param := range strings.SplitSeq(params, ";") {
			if name, value, _ := strings.Cut(param, "="); strings.TrimSpace(name) == "q" {
				weight, _ = strconv.ParseFloat(strings.TrimSpace(value), 64) // zero if malformed
			}
		}
		a[codingName(coding)] = weight
	}
	return a
}

func codingName(s string) string {
	if s = strings.ToLower(strings.TrimSpace(s)); s == "x-gzip" {
		return "gzip"
	}
	return s
}

func (a accepted) allows(coding string) bool {
	for _, name := range []string{coding, "*"} {
		if weight, listed := a[name]; listed {
			return weight > 0
		}
	}
	return coding == "identity"
}

// fallback returns the coding for a client that refuses the stored one, or ""
// for none, which is also the answer if it refuses them all.
func (a accepted) fallback() string {
	for _, coding := range []string{"gzip", "deflate"} {
		if !a.allows("identity") && a.allows(coding) {
			return coding
		}
	}
	return ""
}

// codings returns those that the handler applied to the body, in order.
func (r *response) codings() (codings []string) {
	if len(r.body) == 0 || r.status == http.StatusNoContent || r.status == http.StatusNotModified {
		return nil
	}
	for item := range strings.SplitSeq(strings.Join(r.header["Content-Encoding"].own(), ","), ",") {
		if coding := codingName(item); coding != "" && coding != "identity" {
			codings = append(codings, coding)
		}
	}
	return codings
}

// replay sends a stored response in a coding that req accepts. If it cannot, it
// sends the response without its body, and returns why.
func (r *response) replay(w http.ResponseWriter, req *http.Request, payloadBytes int) error {
	codings := r.codings()
	// A retry that asks as the first request did gets what that one got.
	if len(codings) == 0 || r.acceptEncoding == acceptEncoding(req) {
		r.send(w)
		return nil
	}
	a := parseAccepted(req.Header.Values("Accept-Encoding"))
	if !slices.ContainsFunc(codings, func(coding string) bool { return !a.allows(coding) }) {
		r.send(w)
		return nil
	}

	// It is decoded twice so that it is never held: once to check it, and once to send it.
	size, err := r.decodeTo(io.Discard, int64(max(mostDecodedBytes, payloadBytes)))
	if err != nil {
		r.withoutBody().send(w)
		return err
	}
	coding := a.fallback()
	header, late := recoded(r.header), recoded(r.late)
	header.apply(w.Header())
	r.describeRecoded(w.Header(), coding, size)
	w.WriteHeader(r.status)
	r.recodeTo(w, coding, size)
	if len(late) > 0 {
		late.apply(w.Header())
	}
	return nil
}

// recoded returns es without what is true only of the stored bytes.
func recoded(es edits) edits {
	es = maps.Clone(es)
	for name, e := range es {
		switch http.CanonicalHeaderKey(strings.TrimPrefix(name, http.TrailerPrefix)) {
		case "Content-Encoding", "Content-Length", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5", "Accept-Ranges":
			delete(es, name)
		case "Etag":
			tags := e.own()
			for i, tag := range tags {
				tags[i] = "W/" + strings.TrimPrefix(tag, "W/")
			}
			es[name] = edit{kind: e.kind, after: tags}
		}
	}
	return es
}

func (r *response) describeRecoded(h http.Header, coding string, size int64) {
	if !strings.Contains(strings.ToLower(strings.Join(h["Vary"], ",")), "accept-encoding") {
		h.Add("Vary", "Accept-Encoding")
	}
	h.Del("Content-Length")
	switch {
	case coding != "":
		h.Set("Content-Encoding", coding)
	case len(r.late) > 0, len(h["Trailer"]) > 0: // HTTP/1 sends trailers only with no length
	case h.Get("Content-Encoding") == "": // else outer middleware is about to compress it
		h.Set("Content-Length", strconv.FormatInt(size, 10))
	}
}

// recodeTo sends a body that is known to decode, so it fails only if the client has gone.
func (r *response) recodeTo(w http.ResponseWriter, coding string, size int64) {
	var encoder io.WriteCloser
	switch coding {
	case "gzip":
		encoder = gzip.NewWriter(w)
	case "deflate":
		encoder = zlib.NewWriter(w)
	default:
		_, _ = r.decodeTo(w, size)
	}
	if encoder != nil {
		_, _ = r.decodeTo(encoder, size)
		_ = encoder.Close()
	}
	if len(r.late) > 0 {
		_ = http.NewResponseController(w).Flush() // or a short body would get a length, and lose its trailers
	}
}

// decodeTo writes the body with its codings undone, and fails past limit bytes.
func (r *response) decodeTo(w io.Writer, limit int64) (int64, error) {
	codings := r.codings()
	if len(codings) > mostCodings {
		return 0, fmt.Errorf("the body has %d codings", len(codings))
	}
	var body io.Reader = bytes.NewReader(r.body)
	for _, coding := range slices.Backward(codings) {
		var err error
		if body, err = decoder(coding, body); err != nil {
			return 0, err
		}
	}
	n, err := io.Copy(w, io.LimitReader(body, limit))
	if err != nil {
		return n, err
	}
	switch _, err := io.CopyN(io.Discard, body, 1); {
	case err == nil:
		return n, fmt.Errorf("the body decodes to over %d bytes", limit)
	case !errors.Is(err, io.EOF):
		return n, err
	}
	return n, nil
}

func decoder(coding string, body io.Reader) (io.Reader, error) {
	switch coding {
	case "gzip":
		return gzip.NewReader(body)
	case "deflate":
		// The name means zlib's format, but some middleware leaves its header out.
		buffered := bufio.NewReader(body)
		if head, err := buffered.Peek(2); err == nil && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			return zlib.NewReader(buffered)
		}
		return flate.NewReader(buffered), nil
	}
	return nil, fmt.Errorf("the standard library cannot decode %q", coding)
}
