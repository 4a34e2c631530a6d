package needy

import (
	"testing"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestPostgres(t *testing.T) { testenv.Postgres(t) }
func TestDatabase(t *testing.T) { testenv.Database(t) }
func TestRedis(t *testing.T)    { testenv.Redis(t) }
func TestAMQP(t *testing.T)     { testenv.AMQP(t) }
func TestBinary(t *testing.T)   { testenv.Binary(t, "no-such-program", "its-package") }
