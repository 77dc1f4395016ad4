package main

import (
	"strings"
	"testing"
)

// Each step checks what it reads back. The limit is raised for a machine that runs other tests too.
func TestEveryStepPasses(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), &out, 5*limit); err != nil {
		t.Fatalf("%s\n%v", out.String(), err)
	}
}
