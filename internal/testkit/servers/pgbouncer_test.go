package servers_test

import (
	"errors"
	"net/url"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/servers"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func requireInstalled(t *testing.T, err error) {
	t.Helper()
	if errors.Is(err, servers.ErrNotInstalled) {
		testenv.Missing(t, "the pgbouncer program", "run `apt-get install pgbouncer` or `brew install pgbouncer`")
	}
}

func TestPgBouncerAsksForItsServersPassword(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	postgres, err := url.Parse(testenv.Postgres(t))
	require.NoError(t, err)
	if _, has := postgres.User.Password(); !has {
		postgres.User = url.UserPassword(postgres.User.Username(), `a "quoted" p@ss`)
	}
	s, err := servers.StartBefore(ctx, servers.PgBouncer, postgres.String())
	requireInstalled(t, err)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Stop()) })

	config, err := pgx.ParseConfig(s.URL())
	require.NoError(t, err)
	config.Password = "wrong"
	_, err = pgx.ConnectConfig(ctx, config)
	require.ErrorContains(t, err, "authentication failed")
	require.NoError(t, s.Err())
}

func TestPgBouncerNeedsAServerToStandInFrontOf(t *testing.T) {
	t.Parallel()
	_, err := servers.Start(t.Context(), servers.PgBouncer)
	requireInstalled(t, err)
	require.ErrorContains(t, err, "no PostgreSQL")
}
