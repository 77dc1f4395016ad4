package connect

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/fencepost-cdc/fencepost/internal/config"
)

// Callers retry with their own backoff, so a dial gets one short attempt unless the URL asks for more.
const redisDialTimeout, redisDialAttempts = 2 * time.Second, 1

// Redis returns a client that honours contexts and reads only from primaries,
// whatever the URL says: a replica's fence can be behind.
func Redis(server config.RedisServer) (redis.UniversalClient, error) {
	client, err := newRedis(server)
	if err != nil {
		return nil, fmt.Errorf("connect to Redis: %w", err)
	}
	client.AddHook(noEcho{})
	return client, nil
}

func newRedis(server config.RedisServer) (redis.UniversalClient, error) {
	if err := server.CheckURL(); err != nil {
		return nil, err
	}
	switch server.Mode {
	case config.RedisStandalone, "":
		return standalone(server)
	case config.RedisCluster:
		return cluster(server)
	case config.RedisSentinel:
		return sentinel(server)
	}
	return nil, fmt.Errorf("unknown mode %q; use standalone, cluster or sentinel", server.Mode)
}

func standalone(server config.RedisServer) (redis.UniversalClient, error) {
	o, err := redis.ParseURL(server.URL)
	if err != nil {
		return nil, err
	}
	if err := applyTLS(o.TLSConfig, server.TLS); err != nil {
		return nil, err
	}
	o.ContextTimeoutEnabled = true
	o.DialTimeout, o.DialerRetries = cmp.Or(o.DialTimeout, redisDialTimeout), cmp.Or(o.DialerRetries, redisDialAttempts)
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return redis.NewClient(o), nil
}

func cluster(server config.RedisServer) (redis.UniversalClient, error) {
	o, err := redis.ParseClusterURL(server.URL)
	if err != nil {
		return nil, err
	}
	if err := applyTLS(o.TLSConfig, server.TLS); err != nil {
		return nil, err
	}
	o.ContextTimeoutEnabled = true
	o.DialTimeout, o.DialerRetries = cmp.Or(o.DialTimeout, redisDialTimeout), cmp.Or(o.DialerRetries, redisDialAttempts)
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	o.ReadOnly, o.RouteByLatency, o.RouteRandomly = false, false, false
	// A dead primary sends no MOVED, so only a reload finds its successor.
	o.ClusterStateReloadInterval = 2 * time.Second
	client := redis.NewClusterClient(o)
	client.OnNewNode(func(node *redis.Client) { node.AddHook(noEcho{}) })
	return client, nil
}

func sentinel(server config.RedisServer) (redis.UniversalClient, error) {
	o, err := redis.ParseFailoverURL(server.URL)
	if err != nil {
		return nil, err
	}
	if err := applyTLS(o.TLSConfig, server.TLS); err != nil {
		return nil, err
	}
	o.ContextTimeoutEnabled = true
	o.DialTimeout, o.DialerRetries = cmp.Or(o.DialTimeout, redisDialTimeout), cmp.Or(o.DialerRetries, redisDialAttempts)
	o.ReplicaOnly, o.RouteByLatency, o.RouteRandomly = false, false, false
	return redis.NewFailoverClient(o), nil
}

// applyTLS refines what go-redis derived from the URL, which is nil without TLS.
func applyTLS(target *tls.Config, settings config.TLS) error {
	if settings == (config.TLS{}) {
		return nil
	}
	if target == nil {
		return errors.New("tls is set, but the URL does not use TLS; start it with rediss://")
	}
	target.ServerName = cmp.Or(settings.ServerName, target.ServerName)
	if settings.CAFile != "" {
		authorities, err := os.ReadFile(settings.CAFile)
		if err != nil {
			return fmt.Errorf("tls.ca_file: %w", err)
		}
		target.RootCAs = x509.NewCertPool()
		if !target.RootCAs.AppendCertsFromPEM(authorities) {
			return fmt.Errorf("tls.ca_file: %s holds no PEM certificate", settings.CAFile)
		}
	}
	if settings.CertFile != "" || settings.KeyFile != "" {
		certificate, err := tls.LoadX509KeyPair(settings.CertFile, settings.KeyFile)
		if err != nil {
			return fmt.Errorf("tls.cert_file and tls.key_file: %w", err)
		}
		target.Certificates = []tls.Certificate{certificate}
	}
	return nil
}
