package localenv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
)

const loopback = "127.0.0.1"

// Ports come from below the ephemeral range, where no outgoing connection can
// take the port of a stopped server.
const firstPort, lastPort = 12000, 32000

// port is a claim on a TCP port number. The claim is a UDP socket with the same
// number: other users of this package see it, and it ends with the process.
type port struct {
	number int
	claim  net.PacketConn
}

func claimPort() (*port, error) {
	var last error
	for range 200 {
		p := &port{number: firstPort + rand.IntN(lastPort-firstPort)}
		if p.claim, last = net.ListenPacket("udp", p.addr()); last != nil {
			continue
		}
		var probe net.Listener
		if probe, last = net.Listen("tcp", p.addr()); last == nil {
			return p, probe.Close()
		}
		p.release()
	}
	return nil, fmt.Errorf("no free loopback port: %w", last)
}

func (p *port) String() string { return strconv.Itoa(p.number) }
func (p *port) addr() string   { return net.JoinHostPort(loopback, p.String()) }

func (p *port) release() {
	if p != nil {
		_ = p.claim.Close()
	}
}

// onFreePort calls start with a claimed port, and again with another if
// something else bound the port first.
func onFreePort(start func(*port) error) error {
	var failures []error
	for range 5 {
		p, err := claimPort()
		if err != nil {
			return err
		}
		if err = start(p); err == nil {
			return nil
		}
		p.release()
		if !strings.Contains(strings.ToLower(err.Error()), "address already in use") {
			return err
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// FreeAddr returns a loopback address on which nothing listens, for a command's HTTP server.
func FreeAddr() (string, error) {
	p, err := claimPort()
	if err != nil {
		return "", err
	}
	defer p.release()
	return p.addr(), nil
}
