package web

import (
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/status"
)

func TestTrendHasNoRateAcrossAnOutageOrALoss(t *testing.T) {
	var tr trend
	entries := []*int64{new(int64(100)), new(int64(140)), nil, new(int64(900)), new(int64(3)), new(int64(5))}
	for i, n := range entries {
		tr.add(status.Pulse{Entries: n}, time.Unix(int64(2*i), 0))
	}
	want := map[int]float64{1: 20, 5: 1}
	for i, s := range tr.read() {
		if rate, has := want[i]; has != (s.PerSecond != nil) || (has && *s.PerSecond != rate) {
			t.Errorf("sample %d: %+v", i, s)
		}
	}
	for i := range 2 * keptSamples {
		tr.add(status.Pulse{}, time.UnixMilli(int64(i)))
	}
	if all := tr.read(); len(all) != keptSamples || all[0].At != keptSamples {
		t.Errorf("kept %d samples, from %d", len(all), all[0].At)
	}
}
