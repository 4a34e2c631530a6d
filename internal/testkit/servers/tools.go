package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// Name identifies a [Tool].
type Name string

// The tools that [Start] can run.
const (
	Postgres Name = "PostgreSQL"
	Redis    Name = "Redis"
	RabbitMQ Name = "RabbitMQ"

	PgBouncer    Name = "PgBouncer"     // in transaction mode; needs [StartBefore]
	RedisCluster Name = "Redis Cluster" // three masters; needs Redis 7
)

// ErrNotInstalled is wrapped by errors about a tool whose program is missing.
var ErrNotInstalled = errors.New("not installed")

// Tool is a program that some tests need.
type Tool struct {
	Name Name
	// Variable is the environment variable that hands a server's URL to the
	// tests. It is empty for a program that tests run themselves.
	Variable string
	// Upstream is the server that this one stands in front of, if any.
	Upstream Name

	program  string
	dirs     []string // patterns searched before PATH
	debian   string
	homebrew string
	prepare  func(ctx context.Context, s *Server, program string) error // nil unless a server
}

// Tools lists every program that the tests need besides Go. `make test`
// installs them, and starts those that are servers.
func Tools() []Tool {
	return []Tool{
		{
			Name: Postgres, Variable: "ONCEWARD_TEST_POSTGRES", prepare: preparePostgres,
			program: "postgres", debian: "postgresql", homebrew: "postgresql@17",
			dirs: []string{"/usr/lib/postgresql/*/bin", "/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin"},
		},
		{
			Name: Redis, Variable: "ONCEWARD_TEST_REDIS", prepare: prepareRedis,
			program: "redis-server", debian: "redis-server", homebrew: "redis",
		},
		{
			Name: RabbitMQ, Variable: "ONCEWARD_TEST_AMQP", prepare: prepareRabbitMQ,
			program: "rabbitmq-server", debian: "rabbitmq-server", homebrew: "rabbitmq",
			// The one on Debian's PATH is a wrapper for the system's own node.
			dirs: []string{"/usr/lib/rabbitmq/bin", "/opt/homebrew/sbin", "/usr/local/sbin"},
		},
		{
			Name: PgBouncer, Variable: "ONCEWARD_TEST_PGBOUNCER", Upstream: Postgres, prepare: preparePgBouncer,
			program: "pgbouncer", debian: "pgbouncer", homebrew: "pgbouncer", dirs: []string{"/usr/sbin"},
		},
		{
			Name: RedisCluster, Variable: "ONCEWARD_TEST_REDIS_CLUSTER", prepare: prepareRedisCluster,
			program: "redis-server", debian: "redis-server", homebrew: "redis",
		},
		{Name: "Chromium", program: "chromium", debian: "chromium", homebrew: "chromium"},
		{Name: "npm", program: "npm", debian: "npm", homebrew: "node"},
		{Name: "Prometheus", program: "prometheus", debian: "prometheus", homebrew: "prometheus"},
		{Name: "NATS", program: "nats-server", debian: "nats-server", homebrew: "nats-server", dirs: []string{"/usr/sbin"}},
	}
}

// Find returns the path of the tool's program. If there is none, the error
// wraps [ErrNotInstalled] and says how to get it.
func (t Tool) Find() (string, error) {
	for _, dir := range t.dirs {
		if paths, _ := filepath.Glob(filepath.Join(dir, t.program)); len(paths) > 0 {
			// The newest version: 16 is longer than 9, and sorts after 15.
			return slices.MaxFunc(paths, func(a, b string) int {
				return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
			}), nil
		}
	}
	path, err := exec.LookPath(t.program)
	if err != nil {
		return "", fmt.Errorf("servers: %s is %w: %s", t.Name, ErrNotInstalled, t.remedy())
	}
	return path, nil
}

func (t Tool) remedy() string {
	return fmt.Sprintf("run `apt-get install %s` or `brew install %s`", t.debian, t.homebrew)
}

// Install installs Debian's packages for those of the tools that are missing,
// with apt's output going to log. It does nothing unless this process is root
// on a system that has apt-get.
func Install(ctx context.Context, tools []Tool, log io.Writer) error {
	var packages []string
	for _, t := range tools {
		if _, err := t.Find(); err != nil && !slices.Contains(packages, t.debian) {
			packages = append(packages, t.debian)
		}
	}
	apt, _ := exec.LookPath("apt-get")
	if len(packages) == 0 || apt == "" || os.Geteuid() != 0 {
		return nil
	}
	run := func(args ...string) error {
		cmd := exec.CommandContext(ctx, apt, append([]string{"-q", "-o", "DPkg::Lock::Timeout=120"}, args...)...)
		cmd.Env = append(os.Environ(), "DEBIAN_FRONTEND=noninteractive")
		cmd.Stdout, cmd.Stderr = log, log
		return cmd.Run()
	}
	// One unreachable source fails the update, yet the packages may be on another.
	updateErr := run("update")
	if err := run(append([]string{"install", "-y", "--no-install-recommends"}, packages...)...); err != nil {
		return fmt.Errorf("servers: install %v: %w", packages, errors.Join(err, updateErr))
	}
	return nil
}
