package idempotency

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/canonjson"
)

// requestBody is what outer middleware has left of a request's body.
type requestBody struct {
	data   []byte
	closed bool // it could not be read at all
	taken  bool // data is not all of it, or may not be
}

func (x *exchange) readBody() *Problem {
	r, b := x.r, &x.body
	err := check.Size("request body", int(min(r.ContentLength, math.MaxInt)), x.cfg.BodyBytes)
	source := inspectBody(r.Body)
	if err == nil && r.Body != nil {
		b.data, err = io.ReadAll(http.MaxBytesReader(x.w, r.Body, int64(x.cfg.BodyBytes)))
	}
	if over, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = check.Invalid("request body is over the limit of %d bytes", over.Limit)
	}
	switch {
	case err == nil:
		b.taken = source.taken(int64(len(b.data)), r.ContentLength)
		return nil
	case errors.Is(err, http.ErrBodyReadAfterClose), err.Error() == "body closed by handler": // HTTP/2 exports no error
		b.closed, b.taken = true, true
		return nil
	case errors.Is(err, onceward.ErrInvalid):
		return bodyTooLarge(err)
	}
	return problem(http.StatusBadRequest, "BODY_INVALID", "the request body could not be read to its end", err)
}

func bodyTooLarge(err error) *Problem {
	return problem(http.StatusRequestEntityTooLarge, "BODY_TOO_LARGE", err.Error(), err)
}

var errBodyTaken = errors.New("outer middleware has read or closed the request body, so it cannot be fingerprinted: " +
	"move that middleware inside this one, or have it restore Request.Body and set Request.ContentLength")

// bodyUnknown is a 500 because the fault is the server's, and no retry fixes it.
func bodyUnknown(err error) *Problem {
	return problem(http.StatusInternalServerError, "INTERNAL",
		"the server read the request body before it checked the idempotency key, so the request was not run", err)
}

// contentDigest sums up the request's body, or the form that outer middleware
// has made of it.
func (x *exchange) contentDigest() (Fingerprint, *Problem) {
	contentType := x.r.Header.Get("Content-Type")
	media, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	media = strings.TrimSpace(media)
	switch {
	case media == "application/x-www-form-urlencoded" && len(x.r.PostForm) > 0 && len(x.body.data) == 0:
		if p := x.checkFormSize(&multipart.Form{Value: x.r.PostForm}); p != nil {
			return Fingerprint{}, p
		}
		return sumOf('b', []byte(x.r.PostForm.Encode())), nil
	case parsedMultipart(x.r) && (x.body.taken || !holdsParts(x.body.data, contentType)):
		return x.multipartDigest(x.r.MultipartForm)
	case x.body.taken:
		return Fingerprint{}, bodyUnknown(errBodyTaken)
	case media == "" || media == "application/json" || strings.HasSuffix(media, "+json"):
		// A body that is not JSON after all is the handler's to refuse.
		switch reduced, err := canonjson.Reduce(x.body.data, x.cfg.JSONDepth); {
		case err == nil:
			return sumOf('j', reduced), nil
		case errors.Is(err, canonjson.ErrTooDeep):
			return Fingerprint{}, badRequest("BODY_INVALID", check.Invalid("request body: %v", err))
		}
	}
	return sumOf('b', x.body.data), nil
}

// parsedMultipart reports whether r.MultipartForm holds the body's parts.
// MultipartReader sets it to a placeholder, which ParseMultipartForm refuses.
func parsedMultipart(r *http.Request) bool {
	probe := http.Request{Form: url.Values{}, MultipartForm: r.MultipartForm}
	return r.MultipartForm != nil && probe.ParseMultipartForm(0) == nil
}

// holdsParts tells a multipart body that was restored from the few bytes that a
// parser may leave after the last part.
func holdsParts(data []byte, contentType string) bool {
	_, params, _ := mime.ParseMediaType(contentType) // with no boundary, any body counts as restored
	if params["boundary"] == "" {
		return len(data) > 0
	}
	return bytes.Contains(data, []byte("--"+params["boundary"]))
}

// checkFormSize applies BodyBytes to a form whose request declared no length.
func (x *exchange) checkFormSize(form *multipart.Form) *Problem {
	var size int64
	for name, values := range form.Value {
		for _, value := range values {
			size += int64(len(name) + len(value))
		}
	}
	for _, files := range form.File {
		for _, file := range files {
			size += file.Size
		}
	}
	if err := check.Size("request body", int(min(size, math.MaxInt)), x.cfg.BodyBytes); err != nil {
		return bodyTooLarge(err)
	}
	return nil
}

// multipartDigest covers the values, and each file's name, headers and content.
func (x *exchange) multipartDigest(form *multipart.Form) (Fingerprint, *Problem) {
	if p := x.checkFormSize(form); p != nil {
		return Fingerprint{}, p
	}
	fields := []string{url.Values(form.Value).Encode()}
	for _, name := range slices.Sorted(maps.Keys(form.File)) {
		for _, file := range form.File[name] {
			sum, err := fileDigest(file)
			if err != nil {
				return Fingerprint{}, bodyUnknown(fmt.Errorf("read a file of the form that outer middleware parsed: %w", err))
			}
			fields = append(fields, name, file.Filename, url.Values(file.Header).Encode(), string(sum))
		}
	}
	return FingerprintOf(fields...), nil
}

func fileDigest(file *multipart.FileHeader) ([]byte, error) {
	f, err := file.Open()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return h.Sum(nil), err
}

// sentPath returns a digest of the path that the client sent. Outer middleware
// such as http.StripPrefix may have cut r.URL's, which is in the fingerprint.
// Fingerprints cannot change, so this is kept with the response.
func sentPath(r *http.Request) string {
	sent, err := url.ParseRequestURI(r.RequestURI)
	if err != nil {
		return "" // no server made the request
	}
	sum := FingerprintOf(sent.EscapedPath())
	return string(sum[:16])
}

func (r *response) forAnotherPath(req *http.Request) bool {
	path := sentPath(req)
	return r.path != "" && path != "" && r.path != path
}
