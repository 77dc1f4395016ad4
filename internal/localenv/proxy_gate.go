package localenv

import (
	"sync"
	"sync/atomic"

	"github.com/Shopify/toxiproxy/v2/stream"
	"github.com/Shopify/toxiproxy/v2/toxics"
)

const gateToxic = "fencepost_gate"

func init() { toxics.Register(gateToxic, new(gate)) }

type gateMode int

const (
	pass gateMode = iota
	hold
	drop
)

// gate is a toxic that stays on one direction of a proxy for life. None of the
// stock toxics holds data until told, and swapping them under load can lose it.
type gate struct {
	closed      <-chan struct{}
	intercepted atomic.Int64

	mu      sync.Mutex
	mode    gateMode
	changed chan struct{}
}

func (g *gate) set(mode gateMode) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.mode = mode
	close(g.changed)
	g.changed = make(chan struct{})
}

func (g *gate) state() (gateMode, <-chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.mode, g.changed
}

// Pipe carries one direction of one connection.
func (g *gate) Pipe(stub *toxics.ToxicStub) {
	g.forward(stub)
	stub.Close()
	// Drain, so that toxiproxy's reader can reach the end of its socket and exit.
	for <-stub.Input != nil {
		continue
	}
}

func (g *gate) forward(stub *toxics.ToxicStub) {
	for {
		chunk := <-stub.Input
		mode, open := g.admit(chunk)
		if !open || chunk == nil {
			return
		}
		if mode == drop {
			g.discard(stub)
			return
		}
		select {
		case stub.Output <- chunk:
		case <-g.closed:
			return
		}
	}
}

// admit waits out a hold. A nil chunk is the end of the stream, which is held too.
func (g *gate) admit(chunk *stream.StreamChunk) (mode gateMode, open bool) {
	mode, changed := g.state()
	if mode != pass && chunk != nil {
		g.intercepted.Add(1)
	}
	for mode == hold {
		select {
		case <-changed:
			mode, changed = g.state()
		case <-g.closed:
			return mode, false
		}
	}
	return mode, true
}

// discard swallows a stream until the fault ends. TCP never resumes after a gap.
func (g *gate) discard(stub *toxics.ToxicStub) {
	for mode, changed := g.state(); mode != pass; mode, changed = g.state() {
		select {
		case chunk := <-stub.Input:
			if chunk == nil {
				return
			}
			g.intercepted.Add(1)
		case <-changed:
		}
	}
}
