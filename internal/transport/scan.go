package transport

import (
	"cmp"
	"context"
	"strings"
)

// ScanStep is the most keys that one SCAN is asked to look at.
const ScanStep = 500

// A Target is where the commands of a scan go.
type Target struct {
	Shard  *Shard
	Master bool // no replica will do: it may lack keys, and its cursors are its own
}

func (on Target) command(key string, args ...any) Command {
	return Command{Key: key, Shard: on.Shard, OnMaster: on.Master, Lane: Direct, Args: args}
}

// Scan calls visit with the Redis keys of on that start with prefix, a step at a time.
func (t *Transport) Scan(ctx context.Context, on Target, prefix string, step int, visit func([]string) error) error {
	// The pattern stops short of what would need escaping, which not every server understands.
	pattern, key := prefix[:strings.IndexAny(prefix+"*", `*?[]\`)]+"*", t.KeyOn(on.Shard)
	for cursor := "0"; ; {
		r := t.One(ctx, on.command(key, "scan", cursor, "match", pattern, "count", step))
		parts, _ := r.Val.([]any)
		if len(parts) != 2 {
			return cmp.Or(r.Err, ErrReply)
		}
		found, _ := parts[1].([]any)
		keys := make([]string, 0, len(found))
		for _, each := range found {
			if key, _ := each.(string); strings.HasPrefix(key, prefix) {
				keys = append(keys, key)
			}
		}
		if err := visit(keys); err != nil {
			return err
		}
		if cursor, _ = parts[0].(string); cursor == "0" {
			return nil
		}
	}
}

// OnEach runs one command on each of the Redis keys. It fails only for ctx.
func (t *Transport) OnEach(ctx context.Context, on Target, keys []string, verb string, args ...any) ([]Command, error) {
	cmds := make([]Command, len(keys))
	for i, key := range keys {
		cmds[i] = on.command(key, append([]any{verb, key}, args...)...)
	}
	if err := t.Do(ctx, cmds); err != nil {
		return nil, err
	}
	for i := range cmds {
		if c := &cmds[i]; ReplyHas(c.Err, "moved ", "ask ") { // its slot is migrating, and the client will follow it
			c.Reply = t.One(ctx, Command{Key: c.Key, Lane: Writes, Args: c.Args})
		}
	}
	return cmds, ctx.Err()
}
