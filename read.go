package corral

import (
	"context"
	"errors"
	"time"

	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/store"
)

// A call is one use of the API, with its options applied. On a hit it stays on
// the stack, so whatever outlives it takes a copy.
type call[T any] struct {
	rules
	values codec.Of[T]
}

// rules are the part of a call that does not depend on its type.
type rules struct {
	c *Cache
	settings
	plain bool // the settings are the Cache's defaults
	ttl   time.Duration
	kind  kind
}

// Calls of one kind can use each other's results.
type kind struct {
	typ      *codec.Type
	codec    uint32
	version  uint16
	notFound bool
}

func (k *call[T]) init(ctx context.Context, c *Cache, ttl time.Duration, opts []EntryOption) (err error) {
	if err := c.usable(ctx); err != nil {
		return err
	}
	k.c, k.settings, k.plain, k.ttl = c, c.defaults, len(opts) == 0, ttl
	if !k.plain {
		for _, opt := range opts {
			if opt == nil {
				return errNilOption
			}
			k.settings = opt(k.settings)
		}
		if err := k.validate(); err != nil {
			return err
		}
		c.startFeatures(&k.settings)
	}
	if k.values, err = codec.For[T](k.codec); err != nil {
		return errors.New("corral: " + err.Error())
	}
	k.kind = kind{k.values.Type, k.values.ID, k.version, k.notFound != nil}
	return nil
}

func (k *call[T]) initKey(ctx context.Context, c *Cache, key string, ttl time.Duration, opts []EntryOption) error {
	if key == "" {
		return errEmptyKey
	}
	return k.init(ctx, c, ttl, opts)
}

func (k *call[T]) initFetch(ctx context.Context, c *Cache, key string, ttl time.Duration,
	fetch func(context.Context) (T, error), opts []EntryOption) error {
	if fetch == nil {
		return errNilFetch
	}
	return k.initKey(ctx, c, key, ttl, opts)
}

// A sight is what a caller has seen of one key.
type sight struct {
	key   string
	id    any    // what a batch's fetch calls the key
	start uint64 // the latest stamp when the call began

	entry entry.Entry
	at    entry.Time // when state was judged
	state freshness
	down  error // why Redis could not be read
	local bool
	late  bool // it was not there when the caller first looked

	flight  *flight // that the caller waits for
	starter bool
}

// A reading is a sight and what the caller is to be given.
type reading[T any] struct {
	sight
	value T
	err   error
}

func (s *sight) servable() bool { return s.state >= stale }

func sights[T any](rs []*reading[T]) []*sight {
	out := make([]*sight, len(rs))
	for i, r := range rs {
		out[i] = &r.sight
	}
	return out
}

// read looks for one key in the local tier and then in Redis.
func (k *call[T]) read(ctx context.Context, r *reading[T]) {
	r.start = k.c.stamps.Load()
	if r.down = ctx.Err(); r.down != nil || k.readLocal(r) {
		return
	}
	k.c.awaitLocal(ctx)
	ticket := k.c.local.Ticket(r.key)
	k.accept(ctx, r, k.c.store.Read(ctx, r.key), ticket)
}

// readMany is read for several keys.
func (k *call[T]) readMany(ctx context.Context, rs []*reading[T]) {
	var remote []*reading[T]
	start := k.c.stamps.Load()
	for _, r := range rs {
		if r.start = start; !k.readLocal(r) {
			remote = append(remote, r)
		}
	}
	k.readRedis(ctx, remote)
}

func (k *call[T]) readRedis(ctx context.Context, rs []*reading[T]) {
	k.c.awaitLocal(ctx)
	keys, tickets := make([]string, len(rs)), make([]local.Ticket, len(rs))
	for i, r := range rs {
		keys[i], tickets[i] = r.key, k.c.local.Ticket(r.key)
	}
	for i, got := range k.c.store.ReadMany(ctx, keys) {
		k.accept(ctx, rs[i], got, tickets[i])
	}
}

// accept takes in what Redis answered. If that is a failure, an entry that r
// had seen before stands.
func (k *call[T]) accept(ctx context.Context, r *reading[T], got store.Reading, ticket local.Ticket) {
	if r.down = got.Err; got.Err == nil || errors.Is(got.Err, store.ErrPending) {
		r.entry = got.Entry
	} else if ctx.Err() == nil {
		k.c.redisFault(ctx, r.key, got.Err)
	}
	if r.entry.Kind == entry.Corrupt {
		k.c.fault(ctx, faultUndecodable, r.key, errCorrupt)
	}
	var zero T
	r.value, r.err, r.at = zero, nil, k.c.store.Now()
	if r.state = k.classify(&r.entry, r.at); r.state == missing {
		return
	}
	decoded, err := k.decode(r)
	if err != nil {
		r.state = missing
		k.c.fault(ctx, faultUndecodable, r.key, err)
	} else if r.state == fresh && r.down == nil {
		k.keepLocal(r.key, ticket, r.entry, decoded, local.Holding[T], read)
	}
}

var errCorrupt = errors.New("the key holds a string that is not a whole entry")

// decode gives r the answer in its entry, and returns the value if there is one.
func (k *call[T]) decode(r *reading[T]) (decoded any, err error) {
	if r.entry.Kind == entry.NotFound {
		r.err = k.notFound
		return nil, nil
	}
	v, err := k.values.Decode(&r.entry)
	if err != nil {
		return nil, err
	}
	r.value = *v
	return v, nil
}
