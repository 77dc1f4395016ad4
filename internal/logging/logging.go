// Package logging builds the commands' zap logger, and routes the libraries' logs into it.
package logging

import (
	"context"
	"io"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fencepost-cdc/fencepost/internal/config"
)

// New logs to w, one line an entry. It takes unknown settings as info and json.
func New(settings config.Log, w io.Writer) *zap.Logger {
	level, err := zapcore.ParseLevel(settings.Level)
	if err != nil {
		level = zapcore.InfoLevel
	}
	layout := zap.NewProductionEncoderConfig()
	layout.EncodeTime = zapcore.TimeEncoderOfLayout("2006-01-02T15:04:05.000Z07:00")
	layout.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(layout)
	if settings.Format == "console" {
		layout.EncodeLevel = zapcore.CapitalLevelEncoder
		encoder = zapcore.NewConsoleEncoder(layout)
	}
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(w)), level))
}

// RouteRedis sends go-redis's process-wide log to logger at debug level. It
// only repeats, for each attempt, failures that callers get as errors.
func RouteRedis(logger *zap.Logger) {
	redis.SetLogger(redisLog{logger.Named("redis").Sugar()})
}

type redisLog struct{ logger *zap.SugaredLogger }

func (l redisLog) Printf(_ context.Context, format string, args ...any) {
	l.logger.Debugf(format, args...)
}
