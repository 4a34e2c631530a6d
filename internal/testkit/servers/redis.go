package servers

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os/exec"

	"github.com/onceward/onceward/internal/testkit/child"
)

func prepareRedis(_ context.Context, s *Server, program string) error {
	port, err := child.FreePort()
	if err != nil {
		return err
	}
	if s.dir, s.removeDir, err = child.TempDir("", "onceward-redis-"); err != nil {
		return err
	}
	s.url = "redis://127.0.0.1:" + port + "/0"
	s.command = func() *exec.Cmd {
		// The log is written before each reply, which is enough to survive a
		// crash of the process; only one of the machine would need fsync.
		return exec.Command(program, "--bind", "127.0.0.1", "--port", port, "--dir", s.dir,
			"--save", "", "--appendonly", "yes", "--appendfsync", "no")
	}
	s.ready = func(ctx context.Context) error { return pingRedis(ctx, "127.0.0.1:"+port) }
	return nil
}

// pingRedis does without go-redis, which logs each failed dial.
func pingRedis(ctx context.Context, addr string) error {
	conn, err := dial(ctx, addr)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	if _, err := conn.Write([]byte("PING\r\n")); err != nil {
		return err
	}
	reply, err := bufio.NewReader(conn).ReadString('\n')
	if err == nil && reply != "+PONG\r\n" {
		return fmt.Errorf("PING was answered with %q", reply)
	}
	return err
}

// dial returns a connection that keeps to the deadline of ctx.
func dial(ctx context.Context, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	return conn, nil
}
