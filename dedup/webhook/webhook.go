// Package webhook receives signed webhooks, and hands each to a consumer as a
// message whose id is the same on every delivery.
//
// The id comes only from what the signature covers, so whoever captures a
// request cannot make it take effect again by changing a header.
package webhook

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/consume"
)

// Config describes one sender. Only Secrets is required.
type Config struct {
	_ compat.Settings

	// Scheme is how the sender signs. The default is Hex.
	Scheme Scheme

	// Secrets are the shared secrets, as the sender shows them. Any one may
	// have signed a request, so list both the old and the new while rotating.
	Secrets []string

	// Header carries the signature. The default is X-Signature,
	// Webhook-Signature or Stripe-Signature, according to the scheme.
	Header string

	// Tolerance is how far a signed timestamp may be from this machine's clock,
	// either way. The default is five minutes. Hex has no timestamp.
	Tolerance time.Duration

	// BodyBytes is the largest body that is read. The default is 10 MiB.
	BodyBytes int

	// Topic is the topic of every message. The default is "webhook".
	Topic string

	// ID, if set, finds the event's id in a verified body, for a sender whose
	// retries differ in their bytes. If it returns "", the scheme's id is used.
	ID func(body []byte) string

	// KeepHeaders names the request headers to copy into the message, under the
	// names given here. They are not signed, so trust them no further than that.
	KeepHeaders []string

	// Logger hears why a request failed. The default is slog.Default().
	Logger *slog.Logger
}

// Handler is an [http.Handler] for one sender's webhooks. It is safe for
// concurrent use.
type Handler struct {
	cfg    Config
	format format
	keys   [][]byte
	handle onceward.Handler
	bounds bounds
	held   *heldEvents
}

// New returns a handler that verifies each POST and passes its body to handle,
// which should be the Handle method of a dedup consumer for this sender alone.
//
// It answers 200 once handle returns nil, and 401 to a wrong signature or one
// outside the time window. An error from handle is 503 with Retry-After if it
// is marked [onceward.RetryAfter] or [onceward.Unavailable], 400 if it matches
// [onceward.ErrInvalid], 422 if it is marked [onceward.Permanent], and otherwise
// 500. Its text is logged, and is sent only in a 400.
//
// If the sender hangs up, handle's context lasts until the request's deadline,
// or with none for 30 seconds more. In place of a 503 that nobody would hear,
// the event is then held in memory and passed to handle again, for up to two
// hours and perhaps after ServeHTTP has returned. A dedup consumer also stores
// it, so that its Run finishes the job if this process exits.
func New(handle onceward.Handler, cfg Config) (*Handler, error) {
	h := &Handler{cfg: cfg, handle: handle, bounds: defaultBounds, held: &heldEvents{}}
	if err := h.configure(); err != nil {
		return nil, fmt.Errorf("webhook: %w", err)
	}
	return h, nil
}

func (h *Handler) configure() error {
	cfg := &h.cfg
	f, known := cfg.Scheme.format()
	switch {
	case h.handle == nil:
		return check.Invalid("the handler is nil")
	case !known:
		return check.Invalid("Scheme is %d, and must be Hex, Standard or Stripe", cfg.Scheme)
	case len(cfg.Secrets) == 0:
		return check.Invalid("Secrets is required")
	case cfg.Scheme == Hex && cfg.Tolerance != 0:
		return check.Invalid("Tolerance is set, but the Hex scheme has no timestamp to check")
	}
	for i, secret := range cfg.Secrets {
		key, err := f.key(secret)
		if err != nil {
			return check.Invalid("Secrets[%d] is not base64, which the Standard scheme needs", i)
		}
		if len(key) == 0 {
			return check.Invalid("Secrets[%d] is empty, so anyone could sign with it", i)
		}
		h.keys = append(h.keys, key)
	}
	h.format, cfg.KeepHeaders = f, slices.Clone(cfg.KeepHeaders)
	cfg.Header, cfg.Topic, cfg.Logger = cmp.Or(cfg.Header, f.header), cmp.Or(cfg.Topic, "webhook"), cmp.Or(cfg.Logger, slog.Default())
	return cmp.Or(
		check.Default("Tolerance", &cfg.Tolerance, 5*time.Minute),
		check.Default("BodyBytes", &cfg.BodyBytes, 10<<20))
}

// ServeHTTP implements [http.Handler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m, p := h.verify(w, r)
	if p != nil {
		// Anyone can cause a refusal, so only the handler's failures are warnings.
		h.cfg.Logger.DebugContext(r.Context(), "webhook: refused", "topic", h.cfg.Topic, "status", p.status, "reason", p.detail)
		p.write(w)
		return
	}
	var unheard atomic.Bool // the sender is there, and could not be answered
	gone := func() bool { return errors.Is(r.Context().Err(), context.Canceled) || unheard.Load() }
	ctx := consume.WithSender(onceward.CausedBy(r.Context(), m), gone)
	tryTime := h.tryTime(ctx)
	if p = h.deliver(ctx, m); p == nil {
		received(w)
		return
	}
	h.cfg.Logger.WarnContext(ctx, "webhook: not handled", "topic", m.Topic, "id", m.ID, "status", p.status, "error", p.cause)
	switch gone := gone(); {
	case gone && p.retryable():
		// The answer is still written, since a server's BaseContext may be what ended.
		if p = h.redeliver(ctx, m, tryTime, p); p == nil {
			received(w)
			return
		}
		p.write(w)
	case gone:
		h.reportLost(ctx, m, p.cause)
		p.write(w)
	default:
		if p.write(w); p.retryable() && !flushed(w) {
			unheard.Store(true)
			h.redeliver(ctx, m, tryTime, p)
		}
	}
}

func received(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, `{"status":"received"}`+"\n") // fails only if the sender has gone
}

// flushed reports false if the answer is known not to have left, as after the
// server's WriteTimeout.
func flushed(w http.ResponseWriter) bool {
	err := http.NewResponseController(w).Flush()
	return err == nil || errors.Is(err, http.ErrNotSupported)
}

// verify returns the message that r carries, or the reason to refuse it.
func (h *Handler) verify(w http.ResponseWriter, r *http.Request) (m onceward.Message, _ *problem) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return m, &problem{status: http.StatusMethodNotAllowed, code: "METHOD_NOT_ALLOWED", detail: "a webhook is a POST"}
	}
	// The headers come first, so that an unsigned body is never read.
	c, err := h.format.parse(r.Header.Get(h.cfg.Header), r.Header)
	if len(c.macs) == 0 && (err == nil || r.Header.Get(h.cfg.Header) == "") {
		err = fmt.Errorf("the %s header is missing, or holds no HMAC-SHA256 signature", h.cfg.Header)
	}
	if err = cmp.Or(err, c.within(h.cfg.Tolerance)); err != nil {
		return m, unauthorized(err.Error())
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, int64(h.cfg.BodyBytes)))
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return m, &problem{status: http.StatusRequestEntityTooLarge, code: "BODY_TOO_LARGE", detail: fmt.Sprintf("the body is over the limit of %d bytes", tooLarge.Limit)}
	}
	if err != nil {
		// 408 and not 400, since another delivery may well arrive whole.
		return m, &problem{status: http.StatusRequestTimeout, code: "BODY_INCOMPLETE", detail: "the body did not arrive whole"}
	}
	if !c.signedBy(h.keys, body) {
		return m, unauthorized("the signature does not match")
	}
	return h.message(r, c, body), nil
}

func (h *Handler) message(r *http.Request, c claim, body []byte) onceward.Message {
	m := onceward.Message{Topic: h.cfg.Topic, Payload: body, Origin: onceward.OriginFrom(r.Context())}
	if h.cfg.ID != nil {
		m.ID = h.cfg.ID(body)
	}
	if m.ID == "" {
		m.ID = h.format.id(c, body)
	}
	if m.ID == "" {
		// Not the signature, which changes with the secret and the time.
		m.ID = fmt.Sprintf("sha256-%x", sha256.Sum256(body))
	}
	m.Origin.CorrelationID = cmp.Or(m.Origin.CorrelationID, m.ID)
	for _, name := range h.cfg.KeepHeaders {
		if value := r.Header.Get(name); value != "" {
			if m.Headers == nil {
				m.Headers = map[string]string{}
			}
			m.Headers[name] = value
		}
	}
	return m
}
