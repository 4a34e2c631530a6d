package child

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
)

// FreePort returns a loopback port that nothing listens on.
//
// It lies below the ranges that Linux and macOS use for outgoing connections,
// so a busy client cannot take it while its owner starts or restarts.
func FreePort() (string, error) {
	const lowest, highest = 10000, 32767
	var err error
	for range 100 {
		port := strconv.Itoa(lowest + rand.IntN(highest-lowest+1))
		var l net.Listener
		if l, err = net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			return port, l.Close()
		}
	}
	return "", fmt.Errorf("find a free port: %w", err)
}
