package servers

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward/internal/testkit/child"
)

func prepareRabbitMQ(ctx context.Context, s *Server, program string) (err error) {
	var port, distributionPort, epmdPort string
	for _, p := range []*string{&port, &distributionPort, &epmdPort} {
		if *p, err = child.FreePort(); err != nil {
			return err
		}
	}
	if s.dir, s.removeDir, err = child.TempDir("", "onceward-rabbitmq-"); err != nil {
		return err
	}
	path := func(name string) string { return filepath.Join(s.dir, name) }
	for name, content := range map[string]string{
		"rabbitmq.conf":     "listeners.tcp.1 = 127.0.0.1:" + port + "\n",
		"rabbitmq-env.conf": "",
		"enabled_plugins":   "[].\n",
	} {
		if err := os.WriteFile(path(name), []byte(content), 0o600); err != nil {
			return err
		}
	}
	if err := startEPMD(ctx, s, epmdPort); err != nil {
		return err
	}

	s.url = "amqp://guest:guest@127.0.0.1:" + port + "/"
	s.command = func() *exec.Cmd {
		cmd := exec.Command(program)
		// Every path is set, so that the machine's own node lends us nothing.
		cmd.Env = []string{
			"PATH=" + os.Getenv("PATH"),
			"HOME=" + s.dir,
			"LANG=C.UTF-8",
			"ERL_EPMD_PORT=" + epmdPort,
			"ERL_EPMD_ADDRESS=127.0.0.1",
			"ERL_CRASH_DUMP_SECONDS=0",
			// These also reach the short-lived nodes that RabbitMQ starts.
			"ERL_FLAGS=-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
			"RABBITMQ_NODENAME=onceward@localhost",
			"RABBITMQ_DIST_PORT=" + distributionPort,
			"RABBITMQ_CONF_ENV_FILE=" + path("rabbitmq-env.conf"),
			"RABBITMQ_CONFIG_FILE=" + path("rabbitmq.conf"),
			"RABBITMQ_CONFIG_FILES=" + path("conf.d"),
			"RABBITMQ_ADVANCED_CONFIG_FILE=" + path("advanced.config"),
			"RABBITMQ_ENABLED_PLUGINS_FILE=" + path("enabled_plugins"),
			"RABBITMQ_MNESIA_BASE=" + path("data"),
			"RABBITMQ_LOG_BASE=" + path("log"),
			"RABBITMQ_LOGS=-",
			// Schedulers that spin, or are pinned to cores, starve the tests.
			"RABBITMQ_SERVER_ERL_ARGS=+stbt u +sbwt none +sbwtdcpu none +sbwtdio none",
			// This makes the script exec the VM, so that our child is the
			// server itself; -noinput takes back the Erlang shell.
			"RABBITMQ_ALLOW_INPUT=1",
			"RABBITMQ_SERVER_START_ARGS=-noinput",
		}
		return cmd
	}
	s.ready = func(ctx context.Context) error {
		conn, err := amqp.DialConfig(s.url, amqp.Config{
			Dial: func(_, addr string) (net.Conn, error) { return dial(ctx, addr) },
		})
		if err != nil {
			return err
		}
		return conn.Close()
	}
	return nil
}

// startEPMD runs a private Erlang port mapper. Left to itself the VM would start
// one as a daemon, which nothing would ever stop.
func startEPMD(ctx context.Context, s *Server, port string) error {
	epmd, err := s.spawn(exec.Command("epmd", "-address", "127.0.0.1", "-port", port))
	if err != nil {
		return err
	}
	s.companions = append(s.companions, epmd)
	return epmd.Await(ctx, func(ctx context.Context) error {
		conn, err := dial(ctx, "127.0.0.1:"+port)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}
