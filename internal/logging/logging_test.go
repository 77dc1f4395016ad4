package logging_test

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/logging"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestFormatsAndLevel(t *testing.T) {
	for format, want := range map[string]string{"json": `"msg":"shown","key":"a\nb"}`, "console": "WARN\tshown\t"} {
		var out bytes.Buffer
		logger := logging.New(config.Log{Level: "warn", Format: format}, &out)
		logger.Info("hidden")
		logger.Warn("shown", zap.String("key", "a\nb"))
		if !strings.Contains(out.String(), want) || strings.Count(out.String(), "\n") != 1 {
			t.Errorf("%s: got %q", format, out.String())
		}
	}
}

func TestSlogKeepsLevelsAndAttributes(t *testing.T) {
	var out bytes.Buffer
	logger := logging.Slog(logging.New(config.Default().Log, &out)).With("a", 1).WithGroup("job")
	logger.Debug("hidden")
	logger.Error("failed", "err", errors.New("boom"), slog.Group("try", "n", 2))
	got := out.String()
	if !strings.HasPrefix(got, `{"level":"error"`) || !strings.HasSuffix(got, `"a":1,"job.err":"boom","job.try.n":2}`+"\n") {
		t.Errorf("got %s", got)
	}
}

func TestRedisLogsAtDebugLevel(t *testing.T) {
	core, logs := observer.New(zap.DebugLevel)
	logging.RouteRedis(zap.New(core))
	server := testenv.Redis(t)
	server.Kill()
	client := redis.NewClient(&redis.Options{Addr: server.Addr(), DialerRetries: 1, MaxRetries: -1})
	defer client.Close()
	if client.Ping(t.Context()).Err() == nil {
		t.Fatal("a dead server answered")
	}
	testenv.Eventually(t, "the dial failure to be logged", func() bool { return logs.FilterLevelExact(zap.DebugLevel).Len() > 0 })
}
