package main

import (
	"context"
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
)

// Nothing expires, or comes up for an early refresh, within a run.
const ttl = 24 * time.Hour

// As long as go-redis waits for the peers, so that a stall of the machine does not fail a run.
const redisTimeout = 5 * time.Second

const setups = `| Contender | Set-up | Codec for structs |
|---|---|---|
| corral | GetOrFetch on a go-redis client, with that client's timeout of 5 s; WithLocal for local hits | JSON, its default |
| plain GET | go-redis GET; on a miss, fetch and SET | JSON |
| GET + singleflight | the same, with the miss inside x/sync's singleflight | JSON |
| go-redis/cache | Once; TinyLFU for local hits | MessagePack, with S2 from 64 bytes, its default |
| rueidisaside | Get; DisableCache except for local hits and the herd | JSON, as in its README |

Clients have their default options, every local cache has room for all keys, and strings are stored as they are.
Each caller has a cancellable context with a deadline, made once for its turn, and makes a new fetch closure for each call.
`

// A contender is one way to cache values of type T.
type contender[T any] struct {
	name   string
	corral bool
	floor  bool // no cache over Redis, so no peer: it shows what a lookup alone costs
	open   func(addr string, o *origin[T]) (instance[T], error)
}

// An instance is a contender with connections of its own.
type instance[T any] struct {
	get   func(ctx context.Context, key string, id int) (T, error)
	close func() error
}

// openCache returns a Cache on a client of its own. Closing it reports the
// failures that GetOrFetch hides by going to the origin.
func openCache(addr string, opts ...corral.Option) (*corral.Cache, func() error, error) {
	client := redis.NewClient(&redis.Options{Addr: addr})
	c, err := corral.New(client, append([]corral.Option{corral.WithRedisTimeout(redisTimeout)}, opts...)...)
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
	return contender[T]{name: name, corral: true, open: func(addr string, o *origin[T]) (instance[T], error) {
		c, closeCache, err := openCache(addr, opts...)
		get := func(ctx context.Context, key string, id int) (T, error) {
			return corral.GetOrFetch(ctx, c, key, ttl, func(context.Context) (T, error) { return o.fetch(id), nil })
		}
		return instance[T]{get, closeCache}, err
	}}
}

func handWritten[T any](name string, coalesce bool) contender[T] {
	return contender[T]{name: name, open: func(addr string, o *origin[T]) (instance[T], error) {
		client := redis.NewClient(&redis.Options{Addr: addr})
		fill := func(ctx context.Context, key string, id int) (T, error) {
			v := o.fetch(id)
			stored, err := o.encode(v)
			if err != nil {
				return v, err
			}
			return v, client.Set(ctx, key, stored, ttl).Err()
		}
		var flights singleflight.Group
		get := func(ctx context.Context, key string, id int) (v T, err error) {
			switch stored, err := client.Get(ctx, key).Result(); {
			case err == nil:
				return o.decode(stored)
			case !errors.Is(err, redis.Nil):
				return v, err
			case !coalesce:
				return fill(ctx, key, id)
			}
			shared, err, _ := flights.Do(key, func() (any, error) { return fill(ctx, key, id) })
			return shared.(T), err
		}
		return instance[T]{get, client.Close}, nil
	}}
}

// goRedisCache keeps up to localKeys entries in memory.
func goRedisCache[T any](localKeys int) contender[T] {
	return contender[T]{name: "go-redis/cache", open: func(addr string, o *origin[T]) (instance[T], error) {
		client := redis.NewClient(&redis.Options{Addr: addr})
		opts := &cache.Options{Redis: client}
		if localKeys > 0 {
			opts.LocalCache = cache.NewTinyLFU(localKeys, time.Minute)
		}
		c := cache.New(opts)
		get := func(ctx context.Context, key string, id int) (v T, err error) {
			err = c.Once(&cache.Item{Ctx: ctx, Key: key, Value: &v, TTL: ttl, Do: func(*cache.Item) (any, error) { return o.fetch(id), nil }})
			return v, err
		}
		return instance[T]{get, client.Close}, nil
	}}
}

func rueidisAside[T any](local bool) contender[T] {
	return contender[T]{name: "rueidisaside", open: func(addr string, o *origin[T]) (instance[T], error) {
		client, err := rueidisaside.NewClient(rueidisaside.ClientOption{
			ClientOption: rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: !local},
		})
		// Its typed client does the same, and allocates once more.
		get := func(ctx context.Context, key string, id int) (v T, err error) {
			stored, err := client.Get(ctx, ttl, key, func(context.Context, string) (string, error) { return o.encode(o.fetch(id)) })
			if err != nil {
				return v, err
			}
			return o.decode(stored)
		}
		return instance[T]{get, func() error { client.Close(); return nil }}, err
	}}
}

// bareOtter is the map under corral's local tier, with no expiry and no Redis.
func bareOtter[T any](keys int) contender[T] {
	return contender[T]{name: "bare otter lookup", floor: true, open: func(_ string, o *origin[T]) (instance[T], error) {
		c, err := otter.New(&otter.Options[string, T]{MaximumSize: 2 * keys})
		get := func(_ context.Context, key string, id int) (T, error) {
			v, found := c.GetIfPresent(key)
			if !found {
				v = o.fetch(id)
				c.Set(key, v)
			}
			return v, nil
		}
		return instance[T]{get, func() error { return nil }}, err
	}}
}

const (
	plainGET   = "plain GET"
	roomForAll = 1 << 30
)

func overRedis[T any]() []contender[T] {
	return []contender[T]{withCorral[T]("corral"), handWritten[T]("GET + singleflight", true), goRedisCache[T](0), rueidisAside[T](false)}
}

func inMemory[T any](keys int) []contender[T] {
	return []contender[T]{withCorral[T]("corral", corral.WithLocal(roomForAll)), goRedisCache[T](max(2*keys, 1000)), rueidisAside[T](true)}
}
