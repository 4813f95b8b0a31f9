package corral

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/store"
)

// Cache is one instance's view of a cache. It is safe for concurrent use, and
// serves values of any type: a program needs only one.
type Cache struct {
	config
	clock      *entry.Clock
	store      store.Store
	redis      *store.Redis // the same store; nil in memory
	local      *local.Tier  // nil without WithLocal
	fetches    *lease.Runner
	goroutines *spawn.Group

	report  reporter
	auditor codec.Auditor
	rates   readRates
	tuned   tunedTTLs
	hot     hotKeys
	marks   heldMarks
	seen    seenKeys

	prefixRetries atomic.Int32 // see deletePrefixesLast

	closeOnce sync.Once
	closeErr  error
}

// New returns a Cache that works through client, which may be standalone,
// Sentinel, Cluster or Ring. It checks the options, and does not need Redis to be up.
func New(client redis.UniversalClient, opts ...Option) (*Cache, error) {
	if v := reflect.ValueOf(client); client == nil || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, errors.New("corral: the Redis client is nil")
	}
	c, err := newCache(opts)
	if err != nil {
		return nil, err
	}
	if c.local, err = local.New(c.localBytes); err != nil {
		return nil, fmt.Errorf("corral: WithLocal: %w", err)
	}
	c.start(func(events store.Events) store.Store {
		c.redis = store.NewRedis(client, store.Config{
			Prefix: c.prefix, Timeout: c.redisTimeout, Lag: c.replicaLag, Scripts: !c.unlocked, Local: c.local != nil,
			Clock: c.clock, Events: events,
		})
		return c.redis
	})
	if c.local != nil {
		c.redis.Listen()
	}
	return c, nil
}

func newCache(opts []Option) (*Cache, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	c := &Cache{config: cfg, clock: entry.NewClock(cfg.clockSkew), goroutines: spawn.NewGroup(context.Background())}
	c.report.config, c.report.clock = &c.config, c.clock
	return c, nil
}

// start opens the Cache's store, and sets up what works on it.
func (c *Cache) start(open func(store.Events) store.Store) {
	c.fetches = c.newRunner()
	c.report.levels.Lock() // the store may report its levels before it has been assigned
	c.store = open(storeEvents{c})
	c.report.levels.Unlock()
	c.joinFleet()
	c.startFeatures(&c.defaults)
}

// GetOrFetch returns the value cached under key. If there is none, it calls
// fetch, once for all the callers on all instances, and caches the result for
// about ttl. Jitter makes that up to 15 % shorter or longer (see [WithJitter]),
// and a ttl of 0 or less means no expiry. A key may be up to 1 MiB long.
//
// Shortly before a value expires, one caller refreshes it. That caller waits for
// fetch, as on a miss, while the others are served. A [Loader] does it in the
// background, where nobody waits.
//
// The value returned is the caller's own. It has been through the codec, on a
// miss too, so a miss returns what a hit would. A value that cannot be encoded,
// or is over 16 MiB encoded, is returned and logged but not stored.
//
// fetch runs on another goroutine. Its context has ctx's values, but does not end
// with ctx. Its error is returned as it is, and not cached (but see
// [WithNotFound]). A panic becomes a [PanicError]. It may ask the Cache for other
// keys, with the context that it is given, but not for its own.
//
// Unless an option says otherwise, fetch starts only while this call is in
// progress. But it may go on after ctx has ended and the call has returned, so that
// a slow origin still fills the cache. So it must not capture what is reused or
// ended when the handler returns: a router's context, a string that points into
// a request's buffer, a transaction. Copy what it needs before the call.
//
// A fetch's context ends at [WithFetchTimeout]. Once its caller has left, it also
// ends if the fetch is far past its usual time, or if too many fetches are going
// on with nobody waiting. What it returns after that is dropped.
//
// There is one exception, for the pooled contexts of web frameworks. If ctx is, wraps
// or holds one, such as a *gin.Context or a *fasthttp.RequestCtx, nothing runs in
// the background, whatever the options. When the call returns, its fetch is
// cancelled, and the result is neither stored nor given to other callers.
//
// If Redis fails, GetOrFetch serves from fetch, and counts and logs the failure. If
// Redis is slow, it waits only for as long as leaves fetch time to meet ctx's deadline.
func GetOrFetch[T any](ctx context.Context, c *Cache, key string, ttl time.Duration,
	fetch func(context.Context) (T, error), opts ...EntryOption) (value T, err error) {
	if fetch == nil {
		return value, errNilFetch
	}
	if err := c.check(ctx, key); err != nil {
		return value, err
	}
	kept, now := c.localCopy(ctx, key)
	direct := uncached(ctx)
	if kept != nil && len(opts) == 0 && now < kept.PlainUntil && !direct && plainHit(ctx, c, key, kept, now, &value) {
		return value, nil
	}
	var k call[T]
	if err := k.init(c, ttl, opts); err != nil {
		return value, err
	}

	r := reading[T]{key: key}
	if direct {
		return k.withOrigin(fetchOne(fetch)).serveOneUncached(ctx, r)
	}
	if b := k.read(ctx, &r, kept, now); k.needsOrigin(&r) {
		r = k.withOrigin(fetchOne(fetch)).serveOne(ctx, b, r)
	}
	k.served(ctx, &r)
	return r.value, r.err
}

// Get returns the value cached under key, if there is one that has not expired.
// It never waits for a fetch, and returns Redis's errors. With [WithNotFound], a
// cached not-found answer is returned as that option's error.
func Get[T any](ctx context.Context, c *Cache, key string, opts ...EntryOption) (value T, found bool, err error) {
	var k call[T]
	if err := k.initFor(ctx, c, key, 0, opts); err != nil {
		return value, false, err
	}
	r := reading[T]{key: key, readErr: ctx.Err()}
	direct := uncached(ctx)
	switch kept, now := c.localCopy(ctx, key); {
	case r.readErr != nil:
	case direct:
		r = k.readHit(ctx, r)
	case !k.readLocal(&r, kept, now):
		k.readOne(ctx, &budget.Budget{}, &r) // with no fetch to keep time for
	}
	if r.readErr != nil && !errors.Is(r.readErr, store.ErrPending) {
		return value, false, c.storeError("get", r.readErr)
	}
	if direct && r.freshness != lease.Fresh {
		return value, false, nil // which is not counted as a miss
	}
	if r.freshness != lease.Fresh {
		r.reset()
	}
	k.served(ctx, &r)
	return r.value, r.freshness == lease.Fresh && r.err == nil, r.err
}

// Close cancels the fetches that are running, abandons any that ignore it,
// frees their leases and stops the Cache's goroutines. It waits for the writes that
// are going on, such as a transaction's last ones, and leaves the client open.
// It returns an error if keys that Delete or Set failed on are still not deleted.
func (c *Cache) Close() error {
	if c == nil || c.store == nil {
		return errNoCache
	}
	c.closeOnce.Do(func() {
		c.goroutines.Close()
		c.hot.close()
		if n := c.store.Close(); n > 0 {
			c.closeErr = fmt.Errorf("corral: close: Redis is away, and %d keys whose Delete or Set failed keep their old values", n)
		}
		c.local.EvictPrefix("")
		// An observer outlives the Cache, and must not go on alerting.
		c.report.level(EventBreakers, func() int { return 0 })
		c.report.level(EventPendingDeletes, func() int { return 0 })
	})
	return c.closeErr
}

// sleep waits for d, and returns an error if ctx ends or c closes first.
func (c *Cache) sleep(ctx context.Context, d time.Duration) error {
	if c.goroutines.Sleep(ctx, d) || ctx.Err() != nil {
		return ctx.Err()
	}
	return ErrClosed
}
