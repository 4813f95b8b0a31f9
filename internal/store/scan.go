package store

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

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
			on := transport.Target{Shard: sh, Master: true}
			return s.t.Scan(ctx, on, s.redisKey(prefix), transport.ScanStep, func(keys []string) error { return s.deleteEntries(ctx, on, keys) })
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
func (s *Redis) deleteEntries(ctx context.Context, on transport.Target, keys []string) error {
	select {
	case <-s.order.closing:
		return errClosed
	default:
	}
	magic := entry.Magic[:len(entry.Magic)-1]
	heads, err := s.t.OnEach(ctx, on, keys, "getrange", 0, entry.HeaderSize-1)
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
	dels, err := s.t.OnEach(ctx, on, entries, "del")
	for i := 0; err == nil && i < len(dels); i++ {
		err = dels[i].Err
	}
	if err != nil || s.notify.Announce(ctx, changes) != nil {
		s.duties.queueAnnouncements(changes...)
	}
	return err
}
