// Package faults does to the real worker what production does: it kills, freezes, rewinds and
// migrates the servers under it, and holds the streams against what was committed.
package faults

import (
	"flag"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for timers, so more of them fit than there are cores. A flag still wins.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}
