package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/testkit/child"
)

// Server connections take turns, and nothing resets them, so session state is
// both lost to its client and seen by others. The pools are larger than the
// tests' own, so that no test waits for another's transaction.
const pgBouncerConfig = `[databases]
%[1]s = %[2]s min_pool_size=4
* = %[2]s

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %[3]s
unix_socket_dir =
auth_type = %[4]s
auth_file = users.txt
pool_mode = transaction
server_round_robin = 1
default_pool_size = 200
max_client_conn = 500
log_connections = 0
log_disconnections = 0
log_stats = 0
`

func preparePgBouncer(_ context.Context, s *Server, program string) error {
	// pgx would take an empty URL for the machine's own server.
	if s.upstream == "" {
		return errors.New("there is no PostgreSQL to stand in front of")
	}
	postgres, err := pgconn.ParseConfig(s.upstream)
	if err != nil {
		return errors.New("PostgreSQL's URL is malformed") // the parser's error may quote a password
	}
	port, err := child.FreePort()
	if err != nil {
		return err
	}
	owner, err := s.makeUnprivilegedDir("onceward-pgbouncer-")
	if err != nil {
		return err
	}

	// A server that asks for a password must not be opened to all by its pooler.
	auth, account := "trust", url.User(postgres.User)
	if postgres.Password != "" {
		auth, account = "plain", url.UserPassword(postgres.User, postgres.Password)
	}
	escape := strings.NewReplacer(`"`, `""`).Replace
	target := fmt.Sprintf("host=%s port=%d", postgres.Host, postgres.Port)
	database := cmp.Or(postgres.Database, postgres.User)
	for name, content := range map[string]string{
		"pgbouncer.ini": fmt.Sprintf(pgBouncerConfig, database, target, port, auth),
		"users.txt":     `"` + escape(postgres.User) + `" "` + escape(postgres.Password) + "\"\n",
	} {
		path := filepath.Join(s.dir, name)
		if err = os.WriteFile(path, []byte(content), 0o600); err == nil && owner != nil {
			err = os.Chown(path, int(owner.Uid), int(owner.Gid))
		}
		if err != nil {
			return err
		}
	}

	if s.front, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		return err
	}
	go filterCancels(s.front, "127.0.0.1:"+port)

	address := url.URL{Scheme: "postgres", User: account, Host: s.front.Addr().String(), Path: "/" + database, RawQuery: "sslmode=disable"}
	// Before 1.21, PgBouncer cannot follow a prepared statement to another connection.
	s.url = address.String() + "&default_query_exec_mode=exec"
	s.command = func() *exec.Cmd {
		cmd := exec.Command(program, "pgbouncer.ini")
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	s.ready = func(ctx context.Context) error { return pingPostgres(ctx, address.String()) }
	return nil
}
