package idempotency

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// Problem is an error that the middleware answers in the handler's place.
type Problem struct {
	_ compat.Keyed

	// Status is the HTTP status.
	Status int

	// Code names the problem for programs, and does not change between releases:
	// KEY_REQUIRED, KEY_INVALID, SCOPE_INVALID, BODY_INVALID, BODY_TOO_LARGE,
	// INVALID, IN_PROGRESS, KEY_REUSED, REJECTED, RESULT_OMITTED,
	// OUTCOME_UNKNOWN, UNAVAILABLE or INTERNAL. Later releases may add more.
	Code string

	// Detail explains it, and is safe to show to the client.
	Detail string

	// Err is the cause, which may not be.
	Err error
}

const codeRejected, codeInvalid = "REJECTED", "INVALID"

func problem(status int, code, detail string, err error) *Problem {
	return &Problem{Status: status, Code: code, Detail: detail, Err: err}
}

func badRequest(code string, err error) *Problem {
	return problem(http.StatusBadRequest, code, err.Error(), err)
}

// ProblemFor returns what the middleware would answer to err, for a handler that
// calls an operation itself. Detail never has the text of an error of yours, and
// one that is not marked is a 500. Send Retry-After with a 409 or a 503.
func ProblemFor(err error) Problem { return problemFor(err, true) }

func problemFor(err error, keyed bool) Problem {
	as := func(status int, code, detail string) Problem { return *problem(status, code, detail, err) }
	unknown := errors.Is(err, store.ErrCommitUnknown) && !errors.Is(err, ErrLockLost)
	_, later := errors.AsType[*onceward.RetryError](err)
	switch {
	case errors.Is(err, ErrNotRecorded), unknown && !keyed:
		// Not 503, which invites a retry that nothing would recognise.
		return as(http.StatusInternalServerError, "OUTCOME_UNKNOWN", "the request may have taken effect: check before sending it again")
	case unknown:
		return as(http.StatusServiceUnavailable, "OUTCOME_UNKNOWN",
			"the request may have taken effect: send it again with the same idempotency key to find out")
	case errors.Is(err, ErrInProgress), errors.Is(err, ErrLockLost):
		return as(http.StatusConflict, "IN_PROGRESS", ErrInProgress.Error())
	case errors.Is(err, ErrConflict):
		return as(http.StatusUnprocessableEntity, "KEY_REUSED", ErrConflict.Error())
	case errors.Is(err, ErrResultOmitted):
		// Not a 4xx, which a client may take to mean that nothing happened.
		return as(http.StatusInternalServerError, "RESULT_OMITTED", ErrResultOmitted.Error())
	case later, errors.Is(err, onceward.ErrUnavailable), storage.IsAnyConflict(err):
		return as(http.StatusServiceUnavailable, "UNAVAILABLE", "the service is unavailable: try again shortly")
	case errors.Is(err, onceward.ErrPermanent):
		// Before ErrInvalid, whose type a stored failure loses: a replay must read the same.
		return as(http.StatusUnprocessableEntity, codeRejected, "the request was refused")
	case errors.Is(err, onceward.ErrInvalid) && !storederr.IsStored(err):
		// A stored cause is a saga's, whose earlier steps may stand.
		return as(http.StatusBadRequest, codeInvalid, cmp.Or(check.Reason(err), "the request is not valid"))
	}
	return as(http.StatusInternalServerError, "INTERNAL", "the request failed")
}

// writeProblem writes p as RFC 9457 has it.
func writeProblem(w http.ResponseWriter, _ *http.Request, p Problem) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(struct { // fails only if the client has gone
		Type   string `json:"type"`
		Title  string `json:"title"`
		Status int    `json:"status"`
		Detail string `json:"detail"`
		Code   string `json:"code"`
	}{"about:blank", http.StatusText(p.Status), p.Status, p.Detail, p.Code})
}
