package console_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/internal/testkit/exampledb"
)

// Support may look, and only the person on call may change anything.
func Example() {
	db, remove := exampledb.Open()
	defer remove()

	// Stands in for your sign-in, which would read a session.
	role := "guest"
	authorize := func(r *http.Request) error {
		if role == "on-call" || role == "support" && r.Method == http.MethodGet {
			return nil
		}
		return errors.New("not an operator")
	}

	c, err := console.New(db, authorize, console.Config{AllowChanges: true})
	exampledb.Check(err)
	defer exampledb.Start(c.Run)()

	mux := http.NewServeMux()
	mux.Handle("/console/", http.StripPrefix("/console", c))

	for _, role = range []string{"guest", "support"} {
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/console/", nil))
		fmt.Println(role, w.Code)
	}
	// Output:
	// guest 403
	// support 200
}
