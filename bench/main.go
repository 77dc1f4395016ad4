// Command bench measures Fencepost beside its baselines, on servers of its own, and checks that the
// work was done. Figures are medians over several rounds; a ratio is the median of each round's ratio.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"time"
)

// run is one invocation's settings.
type run struct {
	rounds int
	rows   int
	// spare is how many rounds may be run again because the machine was disturbed.
	spare int
	// calm is the share of CPU time that a hypervisor may withhold from a round that counts as undisturbed.
	calm  float64
	spell time.Duration
}

type section struct {
	name    string
	measure func(context.Context, run) error
}

var sections = []section{
	{"drain", drains}, {"latency", latency}, {"reads", reads}, {"writes", writes},
	{"scale", scale}, {"memory", memory}, {"cluster", cluster},
}

func main() {
	if err := bench(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func bench() error {
	r := run{calm: 0.05}
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	flag.IntVar(&r.rounds, "rounds", 5, "rounds per measurement")
	flag.IntVar(&r.spare, "spare", 5, "further rounds per measurement, to replace those that a hypervisor disturbed")
	flag.IntVar(&r.rows, "rows", 300_000, "rows per drain")
	flag.DurationVar(&r.spell, "spell", time.Second, "length of each timed loop")
	only := flag.String("only", strings.Join(names, ","), "sections to run")
	profile := flag.String("cpuprofile", "", "write this process's CPU profile to `file`")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if flag.Arg(0) == relayCommand {
		return relay(ctx, flag.Arg(1), flag.Arg(2))
	}
	chosen := strings.Split(*only, ",")
	if r.rounds < 1 || r.spare < 0 || r.rows < 1000 || r.rows%1000 != 0 || slices.ContainsFunc(chosen, func(name string) bool { return !slices.Contains(names, name) }) {
		return fmt.Errorf("-rounds must be positive, -spare not negative, -rows a multiple of 1000, and -only among %v", names)
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err == nil {
			err = pprof.StartCPUProfile(file)
		}
		if err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s/%s, %d cores, %s; %d rounds\n", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), r.rounds)
	for _, s := range sections {
		if slices.Contains(chosen, s.name) {
			if err := s.measure(ctx, r); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	return nil
}
