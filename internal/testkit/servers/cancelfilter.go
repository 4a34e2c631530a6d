package servers

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
)

// cancelRequestCode follows the length in the first message of a connection
// that asks PostgreSQL to cancel another's query.
const cancelRequestCode = 80877102

// filterCancels passes the listener's connections on to target, except for
// cancel requests, until the listener is closed.
//
// pgx sends one whenever a context ends during a query, and PgBouncer 1.18 can
// exit with "bad client state" while it forwards one. The query's transaction
// still ends, since pgx also closes its connection.
func filterCancels(listener net.Listener, target string) {
	for {
		client, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			go forwardUnlessCancel(client, target)
		}
	}
}

func forwardUnlessCancel(client net.Conn, target string) {
	defer func() { _ = client.Close() }()
	// PgBouncer refuses a first message that arrives in parts.
	first := make([]byte, 4<<10)
	n, err := io.ReadAtLeast(client, first, 8)
	if err != nil || binary.BigEndian.Uint32(first[4:]) == cancelRequestCode {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer func() { _ = server.Close() }()
		if _, err := server.Write(first[:n]); err == nil {
			_, _ = io.Copy(server, client)
		}
	}()
	_, _ = io.Copy(client, server)
}
