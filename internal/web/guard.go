package web

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"go.uber.org/zap"
)

// readTimeout bounds the servers' work for one request of the page.
const readTimeout = 10 * time.Second

var (
	errNoToken     = refusal{http.StatusUnauthorized, "send http.admin_token in the header `Authorization: Bearer TOKEN`"}
	errWrongToken  = refusal{http.StatusUnauthorized, "the token is not this worker's http.admin_token"}
	errForeignHost = refusal{http.StatusForbidden, "keys are shown only at localhost or an IP address; to use another host name, set http.admin_token"}
	errCrossSite   = refusal{http.StatusForbidden, "the request comes from another site; open the status page itself"}
)

// guard decides who may see keys and servers' errors.
type guard struct {
	token     string
	crossSite http.CrossOriginProtection
}

func (g *guard) admit(r *http.Request) error {
	if g.token != "" {
		return g.checkToken(r.Header.Get("Authorization"))
	}
	// A web site can point its own name at 127.0.0.1 and read through a browser there. It cannot change Host.
	if local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr); onLoopback(local) && !beyondDNS(r.Host) {
		return errForeignHost
	}
	if g.crossSite.Check(r) != nil {
		return errCrossSite
	}
	return nil
}

func (g *guard) checkToken(header string) error {
	scheme, given, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return errNoToken
	}
	// Digests, since the comparison would otherwise give the length away.
	got, want := sha256.Sum256([]byte(strings.TrimLeft(given, " "))), sha256.Sum256([]byte(g.token))
	if subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
		return errWrongToken
	}
	return nil
}

func onLoopback(addr net.Addr) bool {
	tcp, ok := addr.(*net.TCPAddr)
	return ok && tcp.IP.IsLoopback()
}

// beyondDNS reports whether no outside name server has a say in where host leads.
func beyondDNS(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	_, err := netip.ParseAddr(name)
	return err == nil || strings.EqualFold(name, "localhost")
}

// guarded serves the result of read to those whom the guard admits.
func guarded[T any](s *server, read func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := s.guard.admit(r); err != nil {
			s.audit("refused to show keys", r, zap.Error(err))
			fail(w, err)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), readTimeout)
		defer cancel()
		r.Body = http.MaxBytesReader(w, r.Body, maxBody)
		result, err := read(r.WithContext(ctx))
		if err != nil {
			fail(w, err)
			return
		}
		reply(w, http.StatusOK, result)
	}
}

// audit logs at any log.level.
func (s *server) audit(message string, r *http.Request, fields ...zap.Field) {
	s.Log.Log(max(zap.InfoLevel, min(s.Log.Level(), zap.ErrorLevel)), message, append(fields, zap.String("remote", r.RemoteAddr))...)
}
