// Command chaos injects faults into a real deployment under load, and checks its guarantees.
// docs/faults.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"
)

func main() {
	// The run starts its clients as copies of itself, so that they can be killed and frozen.
	if listen := os.Getenv(listenEnv); listen != "" {
		exit(serveNode(listen, os.Getenv(postgresEnv), os.Getenv(redisEnv)))
	}
	duration := flag.Duration("duration", time.Minute, "how long to inject faults")
	seed := flag.Uint64("seed", rand.Uint64N(1_000_000), "picks the faults, their order and their lengths; random if not given")
	flag.Parse()
	if *duration <= 0 || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "usage: chaos [-duration 1m] [-seed N], with a duration above zero")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, *duration, *seed)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
	os.Exit(0)
}
