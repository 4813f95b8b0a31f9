package admin

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/store"
	"github.com/corralcache/corral/internal/transport"
)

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
	step := min(max(perSecond/20, 1), transport.ScanStep)
	pause := time.Duration(step) * time.Second / time.Duration(perSecond)
	var mu sync.Mutex
	scans, ctx := errgroup.WithContext(ctx) // a part of the keys would mislead
	for _, sh := range shards {
		scans.Go(func() error {
			var due time.Time
			return s.t.Scan(ctx, transport.Target{Shard: sh}, s.prefix, step, func(keys []string) error {
				transport.Sleep(ctx, time.Until(due))
				due = time.Now().Add(pause)
				keys = slices.DeleteFunc(keys, func(key string) bool { return strings.Contains(key, entry.TagPrefix) }) // under any cache's prefix
				ttls, err := s.t.OnEach(ctx, transport.Target{Shard: sh}, keys, "pttl")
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
		if ms, ok := ttls[i].Val.(int64); ok && ms >= 0 && store.FromMillis(ms) <= time.Minute {
			brief = append(brief, ttls[i].Key)
		}
	}
	heads, err := s.t.OnEach(ctx, transport.Target{Shard: sh}, brief, "getrange", 0, entry.HeaderSize-1)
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
			visit(now.Add(store.FromMillis(ms)))
		}
	}
	return nil
}
