package main

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestAWrongAddressBehindPgBouncerGetsTheSameAdvice(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name  string
		spoil func(u *url.URL, unknown string)
		says  string
	}{
		{"no such database", func(u *url.URL, unknown string) { u.Path = "/" + unknown }, "database's name"},
		{"no such user", func(u *url.URL, unknown string) { u.User = url.UserPassword(unknown, "wrong") }, "the user and the password"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			u, err := url.Parse(testenv.PgBouncer(t))
			require.NoError(t, err)
			tc.spoil(u, testenv.Name(t))
			_, stderr := operator{t: t, url: u.String()}.exits(exitUnreachable, "status")
			assert.Contains(t, stderr, tc.says)
		})
	}
}
