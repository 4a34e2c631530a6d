package ids

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/onceward/onceward/ids/internal/flake"
	"github.com/onceward/onceward/internal/base/check"
)

// MaxNode is the greatest node id of a Snowflake, 1023. The least is 0.
const MaxNode = flake.MaxNode

// ErrNoNode reports that a place holds no node id, so that the caller can try
// another. A node id that is there but wrong is a different error.
var ErrNoNode = errors.New("ids: no node id")

// NodeFromEnv returns the node id in the first of the named environment
// variables that is not empty, or [ErrNoNode] if all are.
func NodeFromEnv(names ...string) (int, error) {
	for _, name := range names {
		if value := os.Getenv(name); value != "" {
			return parseNode(name, value)
		}
	}
	return 0, fmt.Errorf("%w in the environment variables %q", ErrNoNode, names)
}

// NodeFromHostname returns the ordinal of a pod of the named Kubernetes
// StatefulSet: 3 for the host "stores-3" of the set "stores". It returns
// [ErrNoNode] for any other host. The set must be named because other hosts,
// such as "ip-10-0-0-3", also end in numbers, and those are not unique.
func NodeFromHostname(host, statefulSet string) (int, error) {
	pod, _, _ := strings.Cut(host, ".")
	ordinal, found := strings.CutPrefix(pod, statefulSet+"-")
	if !found || ordinal == "" || strings.Trim(ordinal, "0123456789") != "" {
		return 0, fmt.Errorf("%w in the host name %q, which is not a pod of the StatefulSet %q", ErrNoNode, host, statefulSet)
	}
	return parseNode("the host name's ordinal", ordinal)
}

func parseNode(source, text string) (int, error) {
	node, err := strconv.ParseUint(text, 10, 16)
	if err != nil || node > MaxNode {
		return 0, check.Invalid("ids: %s is %.40q, and must be a node id from 0 to %d", source, text, MaxNode)
	}
	return int(node), nil
}
