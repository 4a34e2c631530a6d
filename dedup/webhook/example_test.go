package webhook_test

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/webhook"
	"github.com/onceward/onceward/internal/testkit/exampledb"
)

func Example() {
	db, remove := exampledb.Open(`CREATE TABLE events (body BLOB)`)
	defer remove()

	events, err := dedup.NewConsumer(db, "github", func(ctx context.Context, tx *sql.Tx, m onceward.Message) error {
		fmt.Printf("handling %s\n", m.Payload)
		_, err := tx.ExecContext(ctx, `INSERT INTO events VALUES (?)`, m.Payload)
		return err
	}, dedup.Config{})
	exampledb.Check(err)
	hook, err := webhook.New(events.Handle, webhook.Config{
		Header:  "X-Hub-Signature-256",
		Secrets: []string{"It's a Secret to Everybody"},
	})
	exampledb.Check(err)

	// A delivery, the same again, and a forgery.
	for _, body := range []string{"Hello, World!", "Hello, World!", "Goodbye!"} {
		r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/webhook", strings.NewReader(body))
		r.Header.Set("X-Hub-Signature-256", "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17")
		w := httptest.NewRecorder()
		hook.ServeHTTP(w, r)
		fmt.Println(w.Code)
	}
	// Output:
	// handling Hello, World!
	// 200
	// 200
	// 401
}
