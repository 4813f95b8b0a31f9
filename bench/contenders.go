package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidisaside"
	"golang.org/x/sync/singleflight"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralprom"
)

// Nothing expires, or comes up for an early refresh, within a run.
const ttl = 24 * time.Hour

// As long as go-redis waits for the peers, so that a stall of the machine does not fail a run.
const redisTimeout = 5 * time.Second

// The contenders that have a column in the tables.
const (
	direct      = "GetOrFetch"
	loader      = "Loader"
	byHand      = "GET + singleflight"
	pipelined   = "the same, `AutoPipeline`"
	goRedis     = "go-redis/cache"
	rueidisName = "rueidisaside"
)

type role int

const (
	peerRole  role = iota
	ourRole        // corral
	asideRole      // shown, but left out of the ratios
)

// A contender is one way to cache values of type T.
type contender[T any] struct {
	name string
	role role
	open func(to redis.Options, o *origin[T]) (instance[T], error)
}

// An instance is a contender with connections of its own.
type instance[T any] struct {
	get    func(ctx context.Context, id int) (T, error)
	delete func(ctx context.Context, id int) error
	close  func() error
}

func (in instance[T]) closeInto(err *error) { *err = errors.Join(*err, in.close()) }

// openCache returns a Cache on a client of its own. Closing it reports the
// failures that GetOrFetch hides by going to the origin.
func openCache(to redis.Options, opts ...corral.Option) (*corral.Cache, func() error, error) {
	return openCacheOn(redis.NewClient(&to), opts...)
}

func openCacheOn(client redis.UniversalClient, opts ...corral.Option) (*corral.Cache, func() error, error) {
	c, err := corral.New(client, append([]corral.Option{corral.WithRedisTimeout(redisTimeout), corral.WithLocalMaxAge(ttl)}, opts...)...)
	if err != nil {
		return nil, nil, errors.Join(err, client.Close())
	}
	return c, func() (err error) {
		if s := c.Stats(); s.RedisErrors+s.Undecodable+s.Unstorable > 0 {
			err = fmt.Errorf("corral had faults: %+v", s)
		}
		return errors.Join(err, c.Close(), client.Close())
	}, nil
}

func withCorral[T any](name string, opts ...corral.Option) contender[T] {
	return contender[T]{name: name, role: ourRole, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		c, closeCache, err := openCache(to, opts...)
		get := func(ctx context.Context, id int) (T, error) {
			return corral.GetOrFetch(ctx, c, o.key(id), ttl, func(context.Context) (T, error) { return o.fetch(id), nil })
		}
		return instance[T]{get, func(ctx context.Context, id int) error { return c.Delete(ctx, o.key(id)) }, closeCache}, err
	}}
}

func withLoader[T any](opts ...corral.Option) contender[T] {
	return contender[T]{name: loader, role: ourRole, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		return openLoader(to, o, opts)
	}}
}

func openLoader[T any](to redis.Options, o *origin[T], opts []corral.Option, own ...corral.EntryOption) (instance[T], error) {
	c, closeCache, err := openCache(to, opts...)
	if err != nil {
		return instance[T]{}, err
	}
	l, err := corral.NewLoader(c, o.key, ttl, func(_ context.Context, id int) (T, error) { return o.fetch(id), nil }, own...)
	if err != nil {
		return instance[T]{}, errors.Join(err, closeCache())
	}
	return instance[T]{l.Get, func(ctx context.Context, id int) error { return l.Delete(ctx, id) }, closeCache}, nil
}

// observed is corral as a service with metrics runs it, and with an option on the call or the Loader.
func observed[T any]() []contender[T] {
	local, metrics := corral.WithLocal(roomForAll), corral.WithObserver(corralprom.New())
	return []contender[T]{{name: direct, role: ourRole, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		c, closeCache, err := openCache(to, local, metrics)
		get := func(ctx context.Context, id int) (T, error) {
			return corral.GetOrFetch(ctx, c, o.key(id), ttl, func(context.Context) (T, error) { return o.fetch(id), nil },
				corral.WithNotFound(sql.ErrNoRows, time.Minute))
		}
		return instance[T]{get: get, close: closeCache}, err
	}}, {name: loader, role: ourRole, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		return openLoader(to, o, []corral.Option{local, metrics}, corral.WithNotFound(sql.ErrNoRows, time.Minute))
	}}}
}

func handWritten[T any]() contender[T] {
	return cacheAside[T](byHand, peerRole, func(c *redis.Client) (redis.Cmdable, error) { return c, nil })
}

// autoPipelined batches as corral does, by an API that go-redis marks as experimental.
func autoPipelined[T any]() contender[T] {
	return cacheAside[T](pipelined, asideRole, func(c *redis.Client) (redis.Cmdable, error) { return c.AutoPipeline() })
}

func cacheAside[T any](name string, role role, commands func(*redis.Client) (redis.Cmdable, error)) contender[T] {
	return contender[T]{name: name, role: role, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		pool := redis.NewClient(&to)
		client, err := commands(pool)
		if err != nil {
			return instance[T]{}, errors.Join(err, pool.Close())
		}
		fill := func(ctx context.Context, key string, id int) (T, error) {
			v := o.fetch(id)
			stored, err := o.encode(v)
			if err != nil {
				return v, err
			}
			return v, client.Set(ctx, key, stored, ttl).Err()
		}
		var flights singleflight.Group
		get := func(ctx context.Context, id int) (v T, err error) {
			key := o.key(id)
			switch stored, err := client.Get(ctx, key).Result(); {
			case err == nil:
				return o.decode(stored)
			case !errors.Is(err, redis.Nil):
				return v, err
			}
			shared, err, _ := flights.Do(key, func() (any, error) { return fill(ctx, key, id) })
			return shared.(T), err
		}
		return instance[T]{get, func(ctx context.Context, id int) error { return client.Del(ctx, o.key(id)).Err() }, pool.Close}, nil
	}}
}

// goRedisCache keeps up to localKeys entries in memory.
func goRedisCache[T any](localKeys int) contender[T] {
	return contender[T]{name: goRedis, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		client := redis.NewClient(&to)
		opts := &cache.Options{Redis: client}
		if localKeys > 0 {
			opts.LocalCache = cache.NewTinyLFU(localKeys, ttl)
		}
		c := cache.New(opts)
		get := func(ctx context.Context, id int) (v T, err error) {
			err = c.Once(&cache.Item{Ctx: ctx, Key: o.key(id), Value: &v, TTL: ttl, Do: func(*cache.Item) (any, error) { return o.fetch(id), nil }})
			return v, err
		}
		return instance[T]{get, func(ctx context.Context, id int) error { return c.Delete(ctx, o.key(id)) }, client.Close}, nil
	}}
}

func rueidisAside[T any](local bool) contender[T] {
	return contender[T]{name: rueidisName, open: func(to redis.Options, o *origin[T]) (instance[T], error) {
		client, err := rueidisaside.NewClient(rueidisaside.ClientOption{
			ClientOption: rueidis.ClientOption{InitAddress: []string{to.Addr}, DisableCache: !local},
		})
		// Its typed client does the same, and allocates once more.
		get := func(ctx context.Context, id int) (v T, err error) {
			stored, err := client.Get(ctx, ttl, o.key(id), func(context.Context, string) (string, error) { return o.encode(o.fetch(id)) })
			if err != nil {
				return v, err
			}
			return o.decode(stored)
		}
		remove := func(ctx context.Context, id int) error { return client.Del(ctx, o.key(id)) }
		return instance[T]{get, remove, func() error { client.Close(); return nil }}, err
	}}
}

// bareOtter is the map under corral's local tier, with no expiry and no Redis.
func bareOtter[T any](keys int) contender[T] {
	return contender[T]{name: "bare otter lookup", role: asideRole, open: func(_ redis.Options, o *origin[T]) (instance[T], error) {
		c, err := otter.New(&otter.Options[string, T]{MaximumSize: 2 * keys})
		get := func(_ context.Context, id int) (T, error) {
			key := o.key(id)
			v, found := c.GetIfPresent(key)
			if !found {
				v = o.fetch(id)
				c.Set(key, v)
			}
			return v, nil
		}
		return instance[T]{get: get, close: func() error { return nil }}, err
	}}
}

const roomForAll = 1 << 30

func ours[T any](opts ...corral.Option) []contender[T] {
	return []contender[T]{withCorral[T](direct, opts...), withLoader[T](opts...)}
}

func redisPeers[T any]() []contender[T] {
	return []contender[T]{handWritten[T](), autoPipelined[T](), goRedisCache[T](0), rueidisAside[T](false)}
}

// localPeers have room for the keys, and for the new ones that the mix adds.
func localPeers[T any](keys int) []contender[T] {
	return []contender[T]{goRedisCache[T](max(10*keys, 1000)), rueidisAside[T](true)}
}

func overRedis[T any]() []contender[T] { return append(ours[T](), redisPeers[T]()...) }

func inMemory[T any](keys int, opts ...corral.Option) []contender[T] {
	return append(ours[T](append(opts, corral.WithLocal(roomForAll))...), localPeers[T](keys)...)
}
