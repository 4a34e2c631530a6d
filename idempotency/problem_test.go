package idempotency_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/store"
)

func TestProblemForNamesAnErrorWithoutShowingItsText(t *testing.T) {
	for _, tc := range []struct {
		err    error
		status int
		code   string
	}{
		{idempotency.ErrInProgress, 409, "IN_PROGRESS"},
		{idempotency.ErrLockLost, 409, "IN_PROGRESS"},
		{idempotency.ErrConflict, 422, "KEY_REUSED"},
		{store.ErrCommitUnknown, 503, "OUTCOME_UNKNOWN"},
		{onceward.Unavailable(errors.New("refused")), 503, "UNAVAILABLE"},
		{onceward.RetryAfter(0, onceward.Permanent(errors.New("not yet"))), 503, "UNAVAILABLE"},
		{onceward.Unavailable(idempotency.ErrNotRecorded), 500, "OUTCOME_UNKNOWN"},
		{idempotency.ErrResultOmitted, 500, "RESULT_OMITTED"},
		{onceward.Permanent(errors.New("private")), 422, "REJECTED"},
		{onceward.ErrInvalid, 400, "INVALID"},
		{&onceward.LimitError{Field: "key"}, 400, "INVALID"},
		{storederr.Decode(storederr.Encode(onceward.ErrInvalid)), 500, "INTERNAL"},
		{errors.New("anything else"), 500, "INTERNAL"},
	} {
		err := fmt.Errorf("private: %w", tc.err)
		p := idempotency.ProblemFor(err)
		assert.Equal(t, idempotency.Problem{Status: tc.status, Code: tc.code, Detail: p.Detail, Err: err}, p)
		assert.NotContains(t, p.Detail, "private")
	}
}
