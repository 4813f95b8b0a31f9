package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/store"
)

const defaultMaxBatch = 500 // of a batch loader

// A Loader caches one kind of value. It is given its fetch function once, at
// start-up, as a function of the id. That function cannot capture a request, and
// its context has no request's values. So a Loader can do what [GetOrFetch] cannot:
//
//   - It refreshes in the background, so nobody waits when a hot key expires.
//   - A batch loader merges the misses of separate calls into one query.
//
// A Loader also makes a changed struct safe to deploy. Its entries carry a
// fingerprint of T's fields and their types, and it uses only entries with its own
// fingerprint. Old and new instances each keep their own value of a key, and a
// Delete from either removes both. For the same reason it does not use entries
// that GetOrFetch or [Set] wrote, unless T is a string or a []byte.
//
// A Loader is safe for concurrent use, and lasts as long as its Cache.
type Loader[K comparable, T any] struct {
	origin *origin[T]
	key    func(K) string
}

// NewLoader returns a Loader that caches what fetch returns for an id under
// key(id), for about ttl. ttl and opts mean what they do to [GetOrFetch].
func NewLoader[K comparable, T any](c *Cache, key func(K) string, ttl time.Duration,
	fetch func(context.Context, K) (T, error), opts ...EntryOption) (*Loader[K, T], error) {
	if fetch == nil {
		return nil, errNilFetch
	}
	return newLoader(c, key, ttl, fetchByID(fetch), opts)
}

// NewBatchLoader is [NewLoader] for an origin that can be asked for many ids at
// once. fetch is given at most 500 (see [WithMaxBatch]), and leaves out those that
// do not exist. Rows are matched to ids by their keys, as in [GetOrFetchMany].
//
// A miss is fetched at once if the loader has no other under way. Otherwise it
// waits briefly, and shares a query with the misses and refreshes that arrive
// until that can start. The busier the origin, the larger and fewer its queries.
//
// If a shared query fails, its calls are tried apart, so that one call's malformed
// id fails no other. An origin that fails altogether is not asked again.
func NewBatchLoader[K comparable, T any](c *Cache, key func(K) string, ttl time.Duration,
	fetch func(context.Context, []K) (map[K]T, error), opts ...EntryOption) (*Loader[K, T], error) {
	if fetch == nil {
		return nil, errNilFetch
	}
	return newLoader(c, key, ttl, fetchBatch(fetch, key), opts)
}

func newLoader[K comparable, T any](c *Cache, key func(K) string, ttl time.Duration, f function[T], opts []EntryOption) (*Loader[K, T], error) {
	if key == nil {
		return nil, errNilKeyFunc
	}
	if err := c.usable(context.Background()); err != nil {
		return nil, err
	}
	var k call[T]
	if err := k.init(c, ttl, opts); err != nil {
		return nil, err
	}
	k.loader, k.plain, k.codecID, k.own = true, false, k.values.Shape(), &group{}
	if f.batch && k.notFound != nil && !errors.Is(k.notFound, ErrNotFound) {
		k.absence = fmt.Errorf("%w: %w", ErrNotFound, k.notFound)
	}
	o := k.withOrigin(f)
	if f.batch {
		o.maxBatch = cmp.Or(o.maxBatch, defaultMaxBatch)
		o.lease.Merger = &lease.Merger{MaxItems: o.maxBatch, Usual: &o.own.usual}
	}
	return &Loader[K, T]{o, key}, nil
}

var errNoLoader = errors.New("corral: the Loader is nil or was not made by NewLoader or NewBatchLoader")

func (l *Loader[K, T]) usable(ctx context.Context) error {
	if l == nil || l.origin == nil {
		return errNoLoader
	}
	return l.origin.c.usable(ctx)
}

func (l *Loader[K, T]) keyOf(ctx context.Context, id K) (string, error) {
	if err := l.usable(ctx); err != nil {
		return "", err
	}
	key := l.key(id)
	return key, checkKey(key)
}

// Get returns the value of id, from the cache or else from the origin, as
// [GetOrFetch] does. For an id that a batch fetch left out, the error is [ErrNotFound].
func (l *Loader[K, T]) Get(ctx context.Context, id K) (value T, err error) {
	key, err := l.keyOf(ctx, id)
	if err != nil {
		return value, err
	}
	o, r := l.origin, reading[T]{key: key}
	if uncached(ctx) {
		r.id = new(id)
		return o.serveOneUncached(ctx, r)
	}
	kept, now := o.c.localCopy(ctx, key)
	if b := o.read(ctx, &r, kept, now); o.needsOrigin(&r) {
		r.id = new(id)
		r = o.serveOne(ctx, b, r)
	}
	o.served(ctx, &r)
	return r.value, r.err
}

// GetMany returns the values of ids, as [GetOrFetchMany] does. An id that does not
// exist is absent from the result: one that a batch fetch left out, or for which a
// single fetch returned [ErrNotFound], sql.ErrNoRows or the error of [WithNotFound].
// One call waits for at most 16 fetches at a time, and stops asking once a few dozen
// in a row have failed.
func (l *Loader[K, T]) GetMany(ctx context.Context, ids []K) (map[K]T, error) {
	if err := l.usable(ctx); err != nil {
		return nil, err
	}
	return getMany(ctx, l.origin, ids, l.key)
}

// Set stores value as that of id, as the function [Set] does.
func (l *Loader[K, T]) Set(ctx context.Context, id K, value T) error {
	key, err := l.keyOf(ctx, id)
	if err != nil {
		return err
	}
	return l.origin.set(ctx, key, value)
}

// Delete removes the values of ids, as [Cache.Delete] does.
func (l *Loader[K, T]) Delete(ctx context.Context, ids ...K) error {
	return l.invalidate(ctx, ids, store.Remove)
}

// Expire makes the values of ids stale, as [Cache.Expire] does.
func (l *Loader[K, T]) Expire(ctx context.Context, ids ...K) error {
	return l.invalidate(ctx, ids, store.Outdate)
}

func (l *Loader[K, T]) invalidate(ctx context.Context, ids []K, action store.Action) error {
	if err := l.usable(ctx); err != nil {
		return err
	}
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = l.key(id)
	}
	return l.origin.c.invalidate(ctx, keys, action)
}

// Refresh fetches id now and stores the result, as the function [Refresh] does.
func (l *Loader[K, T]) Refresh(ctx context.Context, id K) error {
	key, err := l.keyOf(ctx, id)
	if err != nil {
		return err
	}
	return l.origin.replace(ctx, &reading[T]{key: key, id: &id})
}

// Warm fills the cache with the values of ids, as the function [Warm] does.
func (l *Loader[K, T]) Warm(ctx context.Context, ids iter.Seq2[K, error], pace Pace) (Progress, error) {
	if err := l.usable(ctx); err != nil {
		return Progress{}, err
	}
	return warm(ctx, l.origin, ids, l.key, pace)
}
