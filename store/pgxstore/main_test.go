package pgxstore_test

import (
	"testing"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Run(m) }
