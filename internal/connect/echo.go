package connect

import (
	"context"
	"strings"

	"github.com/redis/go-redis/v9"
)

// echo is where a Redis that does not know a command, such as AUTH or HELLO, begins to quote its arguments.
const echo = ", with args beginning with:"

// noEcho is a hook that cuts those arguments off every error, since they may be the password.
type noEcho struct{}

type cutError string

func (e cutError) Error() string { return string(e) }
func (cutError) RedisError()     {}

func cut(err error) error {
	if err != nil {
		if text, _, found := strings.Cut(err.Error(), echo); found {
			return cutError(text)
		}
	}
	return err
}

func (noEcho) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook need not change the command: go-redis gives it the error that is returned.
func (noEcho) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { return cut(next(ctx, cmd)) }
}

func (noEcho) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		for _, cmd := range cmds {
			cmd.SetErr(cut(cmd.Err()))
		}
		return cut(err)
	}
}
