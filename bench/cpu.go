package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// tick is the unit of Linux's CPU accounting.
const tick = 10 * time.Millisecond

// counters returns the numbers on the first line of a file in /proc, after the last of cut. Other systems have none.
func counters(name, cut string) []time.Duration {
	text, _ := os.ReadFile(name)
	line, _, _ := strings.Cut(string(text), "\n")
	var values []time.Duration
	for field := range strings.FieldsSeq(line[strings.LastIndex(line, cut)+1:]) {
		n, _ := strconv.ParseInt(field, 10, 64)
		values = append(values, time.Duration(n)*tick)
	}
	return values
}

// cpuTime is what a process has used so far, or zero if that is unknown.
func cpuTime(pid int) time.Duration {
	if values := counters(fmt.Sprintf("/proc/%d/stat", pid), ")"); len(values) > 12 {
		return values[11] + values[12]
	}
	return 0
}

// watchSteal returns a function that says what share of the CPU time asked for a hypervisor has withheld since.
func watchSteal() func() float64 {
	before := counters("/proc/stat", "u")
	return func() float64 {
		after := counters("/proc/stat", "u")
		if len(after) <= 7 {
			return 0
		}
		spent := func(i int) float64 { return float64(after[i] - before[i]) }
		return spent(7) / max(spent(0)+spent(1)+spent(2)+spent(6)+spent(7), 1)
	}
}

// addCPU records where a drain's time went. Worker and WAL sender are new for each drain; Redis had used redisBefore.
func (d *deployment) addCPU(ctx context.Context, t *table, redisBefore time.Duration) error {
	var sender int
	err := d.Pool.QueryRow(ctx, `SELECT active_pid FROM pg_replication_slots WHERE slot_name = 'fencepost'`).Scan(&sender)
	if err == nil && cpuTime(d.worker.PID()) > 0 {
		t.add("CPU µs per change: WAL sender", micros(cpuTime(sender))/float64(d.rows))
		t.add("CPU µs per change: worker", micros(cpuTime(d.worker.PID()))/float64(d.rows))
		t.add("CPU µs per change: Redis", micros(cpuTime(d.Redis.PID())-redisBefore)/float64(d.rows))
	}
	return err
}
