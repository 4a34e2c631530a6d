// Command app is a small server for proctest's own tests.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"sync/atomic"
	"syscall"
)

func main() {
	if words := os.Getenv("APP_DIE_SAYING"); words != "" {
		log.Fatal(words)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	fmt.Println("started on port", os.Getenv("APP_PORT"))
	fmt.Println(os.Getenv("APP_SAY"))

	var checks atomic.Int32
	http.HandleFunc("/health", func(w http.ResponseWriter, _ *http.Request) {
		if checks.Add(1) <= 2 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprint(w, os.Getpid())
	})
	go func() { log.Fatal(http.ListenAndServe(os.Args[1], nil)) }()

	<-ctx.Done()
	fmt.Println("drained")
	status, _ := strconv.Atoi(os.Getenv("APP_STATUS"))
	os.Exit(status)
}
