package recipes

import (
	"context"
	"sync/atomic"

	"github.com/corralcache/corral"
)

type watchKey struct{}

// A watch names its key, because a fetch that reads other keys passes the context on.
type watch struct {
	key string
	hit atomic.Bool
}

// WatchHit returns a context for one read of key, and a function that says afterwards whether that hit.
// A stale value and a cached not-found answer are hits. A call that returns what a fetch has
// just given is a miss, whoever's fetch it was. So is a read under Bypass or Transaction.
func WatchHit(ctx context.Context, key string) (_ context.Context, hit func() bool) {
	w := &watch{key: key}
	return context.WithValue(ctx, watchKey{}, w), w.hit.Load
}

// HitObserver makes WatchHit work. Give it to corral.WithObserver.
type HitObserver struct{}

// Observe implements corral.Observer.
func (HitObserver) Observe(ctx context.Context, e corral.Event) context.Context {
	if e.Kind == corral.EventRequest {
		if w, ok := ctx.Value(watchKey{}).(*watch); ok && w.key == e.Key {
			w.hit.Store(e.Outcome != "miss")
		}
	}
	return ctx
}

// UserAndHit returns a user, and whether the cache had it.
func UserAndHit(ctx context.Context, users *corral.Loader[string, User], id string) (User, bool, error) {
	ctx, hit := WatchHit(ctx, userKey(id))
	user, err := users.Get(ctx, id)
	return user, hit(), err
}
