// Package testenv gives tests the servers and programs they need.
//
// A test that asks for something missing is skipped, with a note on how to get
// it. With ONCEWARD_TEST_REQUIRE=1 it fails instead, so that a green run in CI
// means that every suite ran.
package testenv

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

const postgresVariable = "ONCEWARD_TEST_POSTGRES"

// Postgres returns the URL of a PostgreSQL server that other tests share.
// Keep to a schema called [Name], or use [Database].
func Postgres(t testing.TB) string {
	t.Helper()
	return serverURL(t, "PostgreSQL", postgresVariable)
}

// Redis returns the URL of a Redis server that other tests share.
// Prefix keys with [Name].
func Redis(t testing.TB) string {
	t.Helper()
	return serverURL(t, "Redis", "ONCEWARD_TEST_REDIS")
}

// RedisCluster returns the URL of a Redis Cluster that other tests share. It
// names one master as its host, and each of the others in an addr parameter.
// Prefix keys with [Name].
func RedisCluster(t testing.TB) string {
	t.Helper()
	return serverURL(t, "Redis Cluster", "ONCEWARD_TEST_REDIS_CLUSTER")
}

// AMQP returns the URL of a RabbitMQ server that other tests share.
// Prefix exchanges and queues with [Name].
func AMQP(t testing.TB) string {
	t.Helper()
	return serverURL(t, "RabbitMQ", "ONCEWARD_TEST_AMQP")
}

// Binary returns the path of the program called name, which debianPackage
// installs.
func Binary(t testing.TB, name, debianPackage string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name, fmt.Sprintf("put it on PATH (Debian: apt-get install %s)", debianPackage))
	}
	return path
}

// Missing ends a test that cannot run without what: it skips the test, or fails
// it when ONCEWARD_TEST_REQUIRE=1. The remedy says how to get the thing.
func Missing(t testing.TB, what, remedy string) {
	t.Helper()
	if os.Getenv("ONCEWARD_TEST_REQUIRE") == "1" {
		t.Fatalf("needs %s, and ONCEWARD_TEST_REQUIRE=1 forbids skipping: %s", what, remedy)
	}
	announceSkip(what, remedy)
	t.Skipf("needs %s: %s", what, remedy)
}

// Name returns a new identifier on each call, made of the test's name and a
// random suffix. It has at most 40 characters from [a-z0-9_] and starts with a
// letter, so it serves unquoted as a schema, a queue or a key prefix.
func Name(t testing.TB) string {
	label := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			return r
		}
		return '_'
	}, strings.ToLower(strings.TrimPrefix(t.Name(), "Test")))
	return fmt.Sprintf("t_%.25s_%.12s", label, strings.ToLower(rand.Text()))
}

func serverURL(t testing.TB, server, variable string) string {
	t.Helper()
	url := os.Getenv(variable)
	if url == "" {
		Missing(t, server, "run `make test`, or set "+variable+" to a server's URL")
	}
	return url
}
