// Package e2e tests the real binaries against real servers.
package e2e

import (
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }
