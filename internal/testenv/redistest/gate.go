package redistest

import (
	"context"
	"slices"

	"github.com/redis/go-redis/v9"
)

// Gate is a hook that runs before each round trip, and may delay or fail it.
type Gate func(cmds []redis.Cmder) error

// DialHook implements redis.Hook.
func (Gate) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook implements redis.Hook.
func (g Gate) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if err := g([]redis.Cmder{cmd}); err != nil {
			return err
		}
		return next(ctx, cmd)
	}
}

// ProcessPipelineHook implements redis.Hook.
func (g Gate) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if err := g(cmds); err != nil {
			for _, cmd := range cmds {
				cmd.SetErr(err)
			}
			return err
		}
		return next(ctx, cmds)
	}
}

// ReplyError is an error that passes for a server's reply.
type ReplyError string

func (e ReplyError) Error() string { return string(e) }

// RedisError implements redis.Error.
func (ReplyError) RedisError() {}

// WithoutPeeks returns a round trip without the reads of a header that go just
// before a write of the same key, so that a test can know it by that write.
func WithoutPeeks(cmds []redis.Cmder) (rest []redis.Cmder) {
	for i, cmd := range cmds {
		if cmd.Name() != "getrange" || i+1 == len(cmds) || cmds[i+1].Name() == "getrange" || !slices.Contains(cmds[i+1].Args(), cmd.Args()[1]) {
			rest = append(rest, cmd)
		}
	}
	return rest
}
