package main

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestASagaIsTracedByItsRequestsKeyAndBelongsToOneUserAndKey(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite).Store
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	require.NoError(t, err)
	s, err := saga.New(worker, "checkout", []saga.Step[int]{{Name: "pay", Do: saga.Call(func(context.Context, string, *int) error { return nil })}}, saga.Config{})
	require.NoError(t, err)

	long := strings.Repeat("k", 254)
	for _, request := range [][2]string{{"ann", "one"}, {"bob", "one"}, {"ann", long + "1"}, {"ann", long + "2"}} {
		_, err := s.Start(t.Context(), sagaKey(request[0], request[1]), 0)
		require.NoError(t, err)
	}
	for _, key := range []string{"one", long[:190]} {
		story, err := inspect.New(db).Trace(t.Context(), key)
		require.NoError(t, err)
		assert.Len(t, story.Entries, 2)
	}
}
