package store

import (
	"strconv"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// BenchmarkApply is Redis's share of a drain, for work on apply.lua. `make bench` measures the whole.
func BenchmarkApply(b *testing.B) {
	const rows = 100_000
	s, done := armed(b, testenv.RedisClient(b, testenv.Redis(b)), "fencepost", 1), 0
	for b.Loop() {
		batch := &Batch{MaxLen: 1_000_000}
		for range MaxBatch {
			batch.Changes = append(batch.Changes, Change{
				Op: Update, Domain: "room", Key: strconv.Itoa(done % rows), Version: strconv.Itoa(1 + done/rows),
				XID: 1000, At: xact.Position{LSN: xact.LSN(1<<28 + done/100)},
			})
			done++
		}
		must(b, s.Apply(b.Context(), s.Encode(batch)))
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(done), "ns/change")
}
