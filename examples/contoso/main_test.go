package main_test

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
)

func TestMain(m *testing.M) { exampletest.Main(m) }

var topology = exampletest.Topology{Exchange: "contoso", Queues: []string{"order-process", "order-notification"}, Redis: true}

const (
	secret = "a secret for tests, of at least 32 bytes"
	mugs   = `{"items":[{"productId":"mug","quantity":2}],"shipping":{"city":"Porto"}}`
)

// replica is a running process that trusts tokens signed with secret.
type replica struct{ *proctest.Process }

func serve(t *testing.T, parts exampletest.Parts, role string) replica {
	return replica{parts.Serve(t, "-role", role, "-jwt-secret", secret)}
}

// flagOf returns the value that parts gives a flag.
func flagOf(parts exampletest.Parts, name string) string {
	args := parts.Args()
	return args[slices.Index(args, name)+1]
}

func sign(t *testing.T, method jwt.SigningMethod, key any, claims jwt.MapClaims) string {
	token, err := jwt.NewWithClaims(method, claims).SignedString(key)
	require.NoError(t, err)
	return token
}

// tokenOf returns a valid token. The user "operator" is one.
func tokenOf(t *testing.T, user string) string {
	return sign(t, jwt.SigningMethodHS256, []byte(secret),
		jwt.MapClaims{"sub": user, "exp": time.Now().Add(time.Hour).Unix(), "operator": user == "operator"})
}

func (r replica) send(t *testing.T, user, method, path, body string, headers ...string) tour.Response {
	t.Helper()
	res, err := exampletest.Send(method, r.URL()+path, body, append(headers, "Authorization: Bearer "+tokenOf(t, user))...)
	require.NoError(t, err)
	return res
}

func (r replica) place(t *testing.T, user string, headers ...string) tour.Response {
	t.Helper()
	res := r.send(t, user, http.MethodPost, "/api/orders", mugs, headers...)
	require.Equal(t, http.StatusCreated, res.Status, res.Body)
	return res
}

// socket is a connection to the hub that has shaken hands.
type socket struct {
	conn   *websocket.Conn
	unread string
}

func (r replica) connect(t *testing.T, user string) *socket {
	conn, _, err := websocket.Dial(t.Context(), r.URL()+"/hubs/order-status?access_token="+tokenOf(t, user), nil) //nolint:bodyclose // Dial does
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	require.NoError(t, conn.Write(t.Context(), websocket.MessageText, []byte(`{"protocol":"json","version":1}`+"\x1e")))
	s := &socket{conn: conn}
	require.Equal(t, "{}", s.next(t))
	return s
}

// next returns the next record that is not a ping.
func (s *socket) next(t *testing.T) (record string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), exampletest.Patience)
	defer cancel()
	for record == "" || record == `{"type":6}` {
		if s.unread == "" {
			_, frame, err := s.conn.Read(ctx)
			require.NoError(t, err)
			s.unread = string(frame)
		}
		record, s.unread, _ = strings.Cut(s.unread, "\x1e")
	}
	return record
}

// expect requires the next record to announce the order that was placed.
func (s *socket) expect(t *testing.T, placed tour.Response) {
	t.Helper()
	assert.JSONEq(t, `{"type":1,"target":"orderCompleted","arguments":[`+eventOf(placed)+`]}`, s.next(t))
}

func eventOf(placed tour.Response) string {
	return `{"orderId":` + placed.Field("id") + `,"correlationId":"` + placed.Field("correlationId") + `"}`
}

func TestTheTourGoesAsExpected(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		t.Parallel()
		out, err := parts.Run(t)
		require.NoError(t, err, out)
		assert.Contains(t, out, `{"replayed":1,"skipped":0}`)
		assert.Contains(t, out, "Everything went as expected.")
	})
}
