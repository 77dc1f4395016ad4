package logging

import (
	"context"
	"log/slog"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Slog adapts logger for libraries that take a *slog.Logger, such as River. Groups become dotted keys.
func Slog(logger *zap.Logger) *slog.Logger { return slog.New(handler{logger: logger}) }

type handler struct {
	logger *zap.Logger
	prefix string
}

func (h handler) Enabled(_ context.Context, level slog.Level) bool {
	return h.logger.Core().Enabled(zapLevel(level))
}

func (h handler) Handle(_ context.Context, record slog.Record) error {
	var fields []zap.Field
	for attr := range record.Attrs {
		fields = appendFields(fields, h.prefix, attr)
	}
	h.logger.Log(zapLevel(record.Level), record.Message, fields...)
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.logger.With(appendFields(nil, h.prefix, attrs...)...), h.prefix}
}

func (h handler) WithGroup(name string) slog.Handler { return handler{h.logger, nest(h.prefix, name)} }

func nest(prefix, group string) string {
	if group == "" {
		return prefix
	}
	return prefix + group + "."
}

func appendFields(fields []zap.Field, prefix string, attrs ...slog.Attr) []zap.Field {
	for _, attr := range attrs {
		if value := attr.Value.Resolve(); value.Kind() == slog.KindGroup {
			fields = appendFields(fields, nest(prefix, attr.Key), value.Group()...)
		} else if attr.Key != "" {
			fields = append(fields, zap.Any(prefix+attr.Key, value.Any()))
		}
	}
	return fields
}

func zapLevel(level slog.Level) zapcore.Level {
	switch {
	case level >= slog.LevelError:
		return zapcore.ErrorLevel
	case level >= slog.LevelWarn:
		return zapcore.WarnLevel
	case level >= slog.LevelInfo:
		return zapcore.InfoLevel
	}
	return zapcore.DebugLevel
}
