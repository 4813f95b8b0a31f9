package simtest

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/spawn"
)

const (
	ms      = time.Millisecond
	forever = 1000 * time.Hour
)

// A world is one Redis and one origin, both well at first, in virtual time.
type world struct {
	t      *testing.T
	seed   uint64
	drives atomic.Uint64
	ttl    time.Duration // of the fleets made from now on
	redis  *network
	origin *origin
}

// simulate runs test in a new world, and closes all that the world made.
func simulate(t *testing.T, test func(*testing.T, *world)) { simulateSeed(t, *seedFlag, test) }

func simulateSeed(t *testing.T, seed uint64, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		// go-redis's redial loops sleep through Close, and time stops with the test.
		t.Cleanup(func() { time.Sleep(time.Minute) })
		w := &world{t: t, seed: seed, ttl: time.Minute, redis: newNetwork(t), origin: newOrigin(seed)}
		// Before the caches close: a subscription in its handshake holds a mutex, and
		// waiting for a mutex stops time.
		defer w.redis.stop()
		test(t, w)
	})
}

// caches returns n caches, each with a client of its own.
func (w *world) caches(n int, opts ...corral.Option) []*corral.Cache {
	opts = append([]corral.Option{corral.WithLogger(slog.New(slog.DiscardHandler))}, opts...)
	caches := make([]*corral.Cache, n)
	for i := range caches {
		cache, err := corral.New(w.client(w.redis.clientOptions(n)), opts...)
		require.NoError(w.t, err)
		w.t.Cleanup(func() { _ = cache.Close() })
		caches[i] = cache
	}
	return caches
}

func (w *world) client(options *redis.Options) *redis.Client {
	client := redis.NewClient(options)
	w.t.Cleanup(func() { _ = client.Close() })
	return client
}

// A fleet has a way to get a row for each of its instances.
type fleet []func(ctx context.Context, id int) (row, error)

// fetchers returns a fleet that calls GetOrFetch.
func (w *world) fetchers(caches []*corral.Cache, opts ...corral.EntryOption) (f fleet) {
	ttl := w.ttl
	for _, cache := range caches {
		f = append(f, func(ctx context.Context, id int) (row, error) {
			fetch := func(ctx context.Context) (row, error) { return w.origin.one(ctx, id) }
			return corral.GetOrFetch(ctx, cache, keyOf(id), ttl, fetch, opts...)
		})
	}
	return f
}

// loaders returns a fleet that calls a batch loader's Get.
func (w *world) loaders(caches []*corral.Cache, opts ...corral.EntryOption) (f fleet) {
	for _, cache := range caches {
		loader, err := corral.NewBatchLoader(cache, keyOf, w.ttl, w.origin.many, opts...)
		require.NoError(w.t, err)
		f = append(f, func(ctx context.Context, id int) (row, error) { return loader.Get(ctx, id) })
	}
	return f
}

// warm has each instance miss a negative id, so that it has connected and fetched once.
func (w *world) warm(f fleet) {
	for i, get := range f {
		_, err := get(w.t.Context(), -1-i)
		require.NoError(w.t, err)
	}
}

// A period is the time that a fault lasts.
type period struct{ from, to time.Duration }

func (p period) has(at time.Duration) bool { return at >= p.from && at < p.to }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-spawn.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
