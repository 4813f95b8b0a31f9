package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// scanStep is the most keys that one SCAN is asked to look at.
const scanStep = 500

// A target is where the commands of a scan go.
type target struct {
	sh     *transport.Shard
	master bool // no replica will do: it may lack keys, and its cursors are its own
}

func (t target) command(key string, args ...any) transport.Command {
	return transport.Command{Key: key, Shard: t.sh, OnMaster: t.master, Lane: transport.Direct, Args: args}
}

// scan calls visit with the Redis keys of on that start with prefix, a step at a time.
func (s *Redis) scan(ctx context.Context, on target, prefix string, step int, visit func([]string) error) error {
	// The pattern stops short of what would need escaping, which not every server understands.
	prefix = s.redisKey(prefix)
	pattern, key := prefix[:strings.IndexAny(prefix+"*", `*?[]\`)]+"*", s.t.KeyOn(on.sh)
	for cursor := "0"; ; {
		r := s.t.One(ctx, on.command(key, "scan", cursor, "match", pattern, "count", step))
		parts, _ := r.Val.([]any)
		if len(parts) != 2 {
			return cmp.Or(r.Err, transport.ErrReply)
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

// onEach runs one command on each of the Redis keys. It fails only for ctx.
func (s *Redis) onEach(ctx context.Context, on target, keys []string, verb string, args ...any) ([]transport.Command, error) {
	cmds := make([]transport.Command, len(keys))
	for i, key := range keys {
		cmds[i] = on.command(key, append([]any{verb, key}, args...)...)
	}
	if err := s.t.Do(ctx, cmds); err != nil {
		return nil, err
	}
	for i := range cmds {
		if c := &cmds[i]; transport.ReplyHas(c.Err, "moved ", "ask ") { // its slot is migrating, and the client will follow it
			c.Reply = s.t.One(ctx, transport.Command{Key: c.Key, Lane: transport.Writes, Args: c.Args})
		}
	}
	return cmds, ctx.Err()
}

// DeletePrefix implements [Store]. A lease is in its key from before the fetch
// begins, and SCAN finds every key that is there throughout.
func (s *Redis) DeletePrefix(ctx context.Context, prefix string) error {
	if !s.order.begin() {
		return errClosed
	}
	prefix = strings.Clone(prefix)
	err := s.deleteUnder(ctx, prefix)

	// There may be local copies of keys that Redis no longer had.
	s.Events.PrefixChanged(prefix)
	announced := make(chan struct{})
	go func() {
		defer s.order.running.Done()
		defer close(announced)
		s.announce([]notify.Change{{Key: prefix, Kind: notify.Prefix}})
	}()
	select {
	case <-announced:
	case <-ctx.Done():
	}
	return err
}

// deleteUnder goes on with the other shards when one fails.
func (s *Redis) deleteUnder(ctx context.Context, prefix string) error {
	if err := s.order.awaitPrefix(ctx, prefix); err != nil {
		return err
	}
	if s.keysAreRewritten(ctx) {
		return errRewritten
	}
	shards, missing := s.t.Masters(ctx)
	var scans errgroup.Group
	for _, sh := range shards {
		scans.Go(func() error {
			on := target{sh: sh, master: true}
			return s.scan(ctx, on, prefix, scanStep, func(keys []string) error { return s.deleteEntries(ctx, on, keys) })
		})
	}
	return cmp.Or(scans.Wait(), missing)
}

var errRewritten = errors.New("a hook of the client rewrites keys, so a scan would not find them; use WithPrefix instead")

// keysAreRewritten sends a read, and looks at what the client's hooks have made of it.
func (s *Redis) keysAreRewritten(ctx context.Context) bool {
	key := s.ownKey("probe")
	var sent atomic.Pointer[[]any]
	r := s.t.One(ctx, transport.Command{Key: key, Lane: transport.Writes, Build: func(transport.Sending) []any {
		args := []any{"get", key}
		sent.Store(&args)
		return args
	}})
	return r.Err == nil && (*sent.Load())[1] != key
}

// deleteEntries deletes those of the Redis keys that hold entries, of any format.
func (s *Redis) deleteEntries(ctx context.Context, on target, keys []string) error {
	select {
	case <-s.order.closing:
		return errClosed
	default:
	}
	magic := entry.Magic[:len(entry.Magic)-1]
	heads, err := s.onEach(ctx, on, keys, "getrange", 0, entry.HeaderSize-1)
	if err != nil {
		return err
	}
	var entries []string
	var changes []notify.Change // an instance of an earlier release hears only of keys
	for i, key := range keys {
		if head, _ := heads[i].Val.(string); strings.HasPrefix(head, magic) {
			change := notify.Change{Key: strings.TrimPrefix(key, s.Prefix), Holder: announcer(entry.Decode(head, 0).Token)}
			entries, changes = append(entries, key), append(changes, change)
		} else if err := heads[i].Err; err != nil && !WrongType(err) {
			return err
		}
	}
	dels, err := s.onEach(ctx, on, entries, "del")
	for i := 0; err == nil && i < len(dels); i++ {
		err = dels[i].Err
	}
	if err != nil || s.notify.Announce(ctx, changes) != nil {
		s.duties.queueAnnouncements(changes...)
	}
	return err
}

// ScanExpiries calls visit for each key under the prefix, on every master, with
// when it expires by this machine's clock, or the zero time if it does not. It
// looks at about perSecond keys a second on each master, whether they match or
// not. Calls of visit do not overlap. As with SCAN, a key may come twice. Tags' keys
// are left out, and so is a Blank that is about to expire.
func (s *Redis) ScanExpiries(ctx context.Context, perSecond int, visit func(expiry time.Time)) error {
	shards, err := s.t.Masters(ctx)
	if err != nil {
		return err
	}
	step := min(max(perSecond/20, 1), scanStep)
	pause := time.Duration(step) * time.Second / time.Duration(perSecond)
	var mu sync.Mutex
	scans, ctx := errgroup.WithContext(ctx) // a part of the keys would mislead
	for _, sh := range shards {
		scans.Go(func() error {
			var due time.Time
			return s.scan(ctx, target{sh: sh}, "", step, func(keys []string) error {
				transport.Sleep(ctx, time.Until(due))
				due = time.Now().Add(pause)
				keys = slices.DeleteFunc(keys, func(key string) bool { return strings.Contains(key, entry.TagPrefix) }) // under any cache's prefix
				ttls, err := s.onEach(ctx, target{sh: sh}, keys, "pttl")
				if err == nil {
					ttls, err = s.withoutBlanks(ctx, sh, ttls)
				}
				if err != nil {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				return visitExpiries(ttls, visit)
			})
		})
	}
	return scans.Wait()
}

// withoutBlanks drops the replies to PTTL that are of Blanks. It reads only the keys
// that are about to go, as a Blank is, since a read makes a key the last to be evicted.
func (s *Redis) withoutBlanks(ctx context.Context, sh *transport.Shard, ttls []transport.Command) ([]transport.Command, error) {
	var brief []string
	for i := range ttls {
		if ms, ok := ttls[i].Val.(int64); ok && ms >= 0 && fromMillis(ms) <= time.Minute {
			brief = append(brief, ttls[i].Key)
		}
	}
	heads, err := s.onEach(ctx, target{sh: sh}, brief, "getrange", 0, entry.HeaderSize-1)
	blank := map[string]bool{}
	for i := range heads {
		head, _ := heads[i].Val.(string) // a key that cannot be read counts
		blank[heads[i].Key] = entry.Decode(head, 0).Kind == entry.Blank
	}
	return slices.DeleteFunc(ttls, func(c transport.Command) bool { return blank[c.Key] }), err
}

func visitExpiries(ttls []transport.Command, visit func(time.Time)) error {
	now := time.Now()
	for i := range ttls {
		ms, _ := ttls[i].Val.(int64)
		switch err := ttls[i].Err; {
		case ms == noKey: // expired since the SCAN
		case err != nil:
			return err
		case ms < 0:
			visit(time.Time{})
		default:
			visit(now.Add(fromMillis(ms)))
		}
	}
	return nil
}
