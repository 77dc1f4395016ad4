package localenv

import (
	"fmt"
	"strings"
	"sync"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"
)

// Proxy forwards TCP connections and injects network faults. A fault applies to
// open and new connections until Restore.
type Proxy struct {
	proxy             *toxiproxy.Proxy
	port              *port
	requests, replies *gate
	closed            chan struct{}
	closeOnce         sync.Once
}

// StartProxy listens on a free loopback port and forwards to upstream (host:port).
func StartProxy(upstream string) (*Proxy, error) {
	p := &Proxy{closed: make(chan struct{})}
	api := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	err := onFreePort(func(free *port) (err error) {
		p.port, p.proxy = free, toxiproxy.NewProxy(api, "proxy", free.addr(), upstream)
		if p.requests, err = p.addGate("upstream"); err != nil {
			return err
		}
		if p.replies, err = p.addGate("downstream"); err != nil {
			return err
		}
		return p.proxy.Start()
	})
	if err != nil {
		return nil, fmt.Errorf("start proxy: %w", err)
	}
	return p, nil
}

func (p *Proxy) addGate(stream string) (*gate, error) {
	added, err := p.proxy.Toxics.AddToxicJson(strings.NewReader(fmt.Sprintf(`{"type":%q,"stream":%q}`, gateToxic, stream)))
	if err != nil {
		return nil, err
	}
	g, ok := added.Toxic.(*gate)
	if !ok {
		return nil, fmt.Errorf("toxic %s is registered as %T", gateToxic, added.Toxic)
	}
	g.closed, g.changed = p.closed, make(chan struct{})
	return g, nil
}

// Addr is the proxy's host:port.
func (p *Proxy) Addr() string { return p.port.addr() }

// URL rewrites a URL of the upstream server to go through the proxy.
func (p *Proxy) URL(direct string) string {
	return strings.Replace(direct, p.proxy.Upstream, p.Addr(), 1)
}

// Cut closes every connection and refuses new ones.
func (p *Proxy) Cut() { p.proxy.Stop() }

// Blackhole is a partition: nothing crosses, not even a close, until Restore delivers it late.
func (p *Proxy) Blackhole() {
	p.HoldRequests()
	p.HoldReplies()
}

// HoldRequests delays what clients send until Restore.
func (p *Proxy) HoldRequests() { p.requests.set(hold) }

// HoldReplies delays what the server sends until Restore.
func (p *Proxy) HoldReplies() { p.replies.set(hold) }

// DropRequests discards what clients send. Restore closes the connections that lost data.
func (p *Proxy) DropRequests() { p.requests.set(drop) }

// DropReplies discards what the server sends. Restore closes the connections that lost data.
func (p *Proxy) DropReplies() { p.replies.set(drop) }

// Intercepted counts the reads that were held or dropped, so that a test can wait for a fault to bite.
func (p *Proxy) Intercepted() int64 {
	return p.requests.intercepted.Load() + p.replies.intercepted.Load()
}

// Restore ends every fault.
func (p *Proxy) Restore() error {
	p.requests.set(pass)
	p.replies.set(pass)
	return p.proxy.Update(&toxiproxy.Proxy{Listen: p.Addr(), Upstream: p.proxy.Upstream, Enabled: true})
}

// Close stops the proxy for good.
func (p *Proxy) Close() error {
	p.closeOnce.Do(func() {
		p.Cut()
		close(p.closed)
		p.port.release()
	})
	return nil
}
