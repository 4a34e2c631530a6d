package servers

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/testkit/child"
)

func preparePostgres(ctx context.Context, s *Server, program string) error {
	// PostgreSQL's fast and immediate modes. SIGTERM would wait for clients to
	// leave, and SIGKILL would leak shared memory.
	s.cleanSignal, s.crashSignal = syscall.SIGINT, syscall.SIGQUIT

	owner, err := s.makeUnprivilegedDir("onceward-postgres-")
	if err != nil {
		return err
	}
	command := func(path string, args ...string) *exec.Cmd {
		cmd := exec.Command(path, append([]string{"-D", filepath.Join(s.dir, "data")}, args...)...)
		// LD_BIND_NOW resolves symbols once, and not in the process of each connection.
		cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "LD_BIND_NOW=1"}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
		return cmd
	}

	if program, err = filepath.EvalSymlinks(program); err != nil {
		return err
	}
	initdb, err := s.spawn(command(filepath.Join(filepath.Dir(program), "initdb"),
		"--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"))
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { initdb.Signal(s.crashSignal) })()
	if err := initdb.Wait(patience); err != nil {
		return fmt.Errorf("initdb: %w", err)
	}

	port, err := child.FreePort()
	if err != nil {
		return err
	}
	s.url = "postgres://postgres@127.0.0.1:" + port + "/postgres?sslmode=disable"
	s.command = func() *exec.Cmd {
		return command(program, "-p", port,
			"-c", "listen_addresses=127.0.0.1",
			"-c", "unix_socket_directories=",
			// Every package's pools connect at once. This also makes room for 32,000 locks.
			"-c", "max_connections=500")
	}
	s.ready = func(ctx context.Context) error { return pingPostgres(ctx, s.url) }
	return nil
}

func pingPostgres(ctx context.Context, url string) error {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return err
	}
	return conn.Close(ctx)
}

// makeUnprivilegedDir makes the server's directory, and returns the account
// that owns it, or nil for our own.
func (s *Server) makeUnprivilegedDir(pattern string) (*syscall.Credential, error) {
	owner, err := postgresOwner()
	if err != nil {
		return nil, err
	}
	parent := os.TempDir()
	if owner != nil && !openToAll(parent) {
		parent = "/tmp"
	}
	if s.dir, s.removeDir, err = child.TempDir(parent, pattern); err != nil || owner == nil {
		return nil, err
	}
	return owner, os.Chown(s.dir, int(owner.Uid), int(owner.Gid))
}

// postgresOwner returns the account to run as, or nil for our own.
// PostgreSQL and PgBouncer refuse to run as root.
func postgresOwner() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		account, err = user.Lookup("nobody")
	}
	if err != nil {
		return nil, fmt.Errorf("find an account other than root to run as: %w", err)
	}
	uid, err := strconv.Atoi(account.Uid)
	if err != nil {
		return nil, err
	}
	gid, err := strconv.Atoi(account.Gid)
	if err != nil {
		return nil, err
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
}

// openToAll reports whether any account can reach dir.
func openToAll(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&0o001 == 0 {
		return false
	}
	parent := filepath.Dir(dir)
	return parent == dir || openToAll(parent)
}
