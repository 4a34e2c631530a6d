package servers

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os/exec"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward/internal/testkit/child"
)

const (
	clusterMasters = 3
	clusterSlots   = 16384
)

// clusterNode is a master's ports. By default the bus would be 10,000 above the
// other, which may be taken.
type clusterNode struct{ port, bus string }

func (n clusterNode) addr() string { return "127.0.0.1:" + n.port }

// prepareRedisCluster makes the first master the server's own process, which
// Crash and Restart act on. The others are its companions.
func prepareRedisCluster(_ context.Context, s *Server, program string) (err error) {
	nodes := make([]clusterNode, clusterMasters)
	for i := range nodes {
		for _, port := range []*string{&nodes[i].port, &nodes[i].bus} {
			if *port, err = child.FreePort(); err != nil {
				return err
			}
		}
	}
	if s.dir, s.removeDir, err = child.TempDir("", "onceward-redis-cluster-"); err != nil {
		return err
	}
	command := func(n clusterNode) *exec.Cmd {
		return exec.Command(program, "--bind", "127.0.0.1", "--port", n.port, "--dir", s.dir, "--save", "",
			"--cluster-enabled", "yes", "--cluster-port", n.bus, "--cluster-config-file", n.port+".conf",
			// On a loaded machine, a slow master must not be taken for a dead one.
			"--cluster-node-timeout", "600000")
	}

	others := url.Values{}
	for _, n := range nodes[1:] {
		companion, err := s.spawn(command(n))
		if err != nil {
			return err
		}
		s.companions = append(s.companions, companion)
		others.Add("addr", n.addr())
	}
	s.url = "redis://" + nodes[0].addr() + "?" + others.Encode()
	s.command = func() *exec.Cmd { return command(nodes[0]) }
	s.ready = func(ctx context.Context) error {
		for _, n := range nodes {
			if err := pingRedis(ctx, n.addr()); err != nil {
				return err
			}
		}
		var problems []error
		for i := range nodes {
			problems = append(problems, joinCluster(ctx, nodes, i))
		}
		return errors.Join(problems...)
	}
	return nil
}

// joinCluster gives the i-th node its share of the slots and introduces it to
// the others. It fails until the node serves the whole cluster, and may be repeated.
func joinCluster(ctx context.Context, nodes []clusterNode, i int) error {
	client := redis.NewClient(&redis.Options{Addr: nodes[i].addr(), ContextTimeoutEnabled: true})
	defer func() { _ = client.Close() }()
	info, err := client.ClusterInfo(ctx).Result()
	if err != nil || strings.Contains(info, "cluster_state:ok") {
		return err
	}
	first, last := i*clusterSlots/len(nodes), (i+1)*clusterSlots/len(nodes)-1
	if err := client.Do(ctx, "CLUSTER", "ADDSLOTSRANGE", first, last).Err(); err != nil && !strings.Contains(err.Error(), "already busy") {
		return err
	}
	if !strings.Contains(info, fmt.Sprintf("cluster_known_nodes:%d\r", len(nodes))) {
		for _, other := range nodes[:i] {
			if err := client.Do(ctx, "CLUSTER", "MEET", "127.0.0.1", other.port, other.bus).Err(); err != nil {
				return err
			}
		}
	}
	return fmt.Errorf("%s does not yet see a whole cluster", nodes[i].addr())
}
