package corral

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/store"
)

// A call is one use of the API, with its options applied. On a hit it stays on
// the stack. A Loader keeps one for its lifetime.
type call[T any] struct {
	c *Cache
	settings
	ttl     time.Duration
	values  codec.Of[T]
	codecID uint32 // what its entries record of their codec: its ID, or for a loader the type's shape
	absence error  // what a cached not-found answer is returned as
	own     *group // a loader's; other calls go by the key's group
	loader  bool
	plain   bool // the settings are the Cache's defaults
}

func (k *call[T]) init(c *Cache, ttl time.Duration, opts []EntryOption) error {
	if err := k.apply(c, ttl, opts); err != nil {
		return err
	}
	return k.use(codec.For[T](k.codec))
}

func (k *call[T]) apply(c *Cache, ttl time.Duration, opts []EntryOption) error {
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
	return nil
}

// use gives k its codec, unless that has refused k's type.
func (k *call[T]) use(values codec.Of[T], refusal error) error {
	if refusal != nil {
		return errors.New("corral: " + refusal.Error())
	}
	k.values, k.codecID, k.absence = values, values.ID, k.notFound
	return k.checkTagger()
}

// initFor is init for a call on key that has yet to be checked.
func (k *call[T]) initFor(ctx context.Context, c *Cache, key string, ttl time.Duration, opts []EntryOption) error {
	if err := c.check(ctx, key); err != nil {
		return err
	}
	return k.init(c, ttl, opts)
}

// A reading is what a caller has seen of one key, and what it is to be given.
type reading[T any] struct {
	key   string
	id    any          // a *K, for a fetch that takes ids
	began flight.Stamp // taken before the first read of Redis

	entry     entry.Entry
	side      string     // what was added to key to find entry, if it is under a side key
	ownMark   entry.Time // that the key's own entry had, if a side key was read from Redis
	readErr   error      // why Redis could not be read
	at        entry.Time
	freshness lease.Freshness // of entry, at that time
	local     bool            // entry is a local copy
	replica   bool            // entry may lag behind the writes
	group     string          // of key, if a local copy knew it

	unread   bool  // Redis has not been asked, because a miss is likely
	refresh  bool  // it is a hit that is to refresh the entry
	missed   bool  // it was not there when the caller first looked
	tagMiss  bool  // because of a tag
	fetchErr error // is returned unless there is still a stale value to serve
	value    T
	err      error
	absent   bool // err says that the origin has no such value
}

func (r *reading[T]) servable() bool { return r.freshness >= lease.Stale }

// reset forgets r's entry and what came of it.
func (r *reading[T]) reset() {
	var zero T
	r.value, r.err, r.absent, r.freshness, r.entry = zero, nil, false, lease.Missing, entry.Entry{}
}

// fail makes err all that r's caller gets.
func (r *reading[T]) fail(err error) {
	r.reset()
	r.err = err
}

// read looks for one key in its local copy, which may be nil, and then in Redis,
// unless it is likely to be missing there. It returns the call's budget, if it has needed one.
func (k *call[T]) read(ctx context.Context, r *reading[T], kept *local.Copy, now entry.Time) (b budget.Budget) {
	if r.readErr = ctx.Err(); r.readErr == nil && !k.readLocal(r, kept, now) {
		k.begin(ctx, &b, r.key)
		if r.unread = k.expectsMiss(&b, r.key); !r.unread {
			k.readOne(ctx, &b, r)
		}
	}
	return b
}

// readOne reads one key from Redis, for as long as b allows.
func (k *call[T]) readOne(ctx context.Context, b *budget.Budget, r *reading[T]) {
	c, asked := k.c, k.c.clock.Now()
	limited := c.limit(ctx, b.ReadEnd())
	r.began = c.fetches.Flights.Stamp()
	ticket := c.localTicket(limited)
	k.note(limited, r, c.store.Read(limited, r.key), "")
	if side := k.sideOf(r); side != "" {
		k.note(limited, r, c.store.Read(limited, r.key+side), side)
	}
	budget.End(limited)
	k.learn(b, r, asked)
	k.noteAbsence(r.key, r.readErr == nil && r.side == "" && r.entry.Kind == entry.Absent)
	k.accept(ctx, r, ticket)
}

// readMany is read for several keys.
func (k *call[T]) readMany(ctx context.Context, b *budget.Budget, rs []*reading[T]) {
	k.readRedis(ctx, b, k.readCopies(ctx, rs))
}

// readCopies answers those of rs that it can from the local tier, and returns the rest.
func (k *call[T]) readCopies(ctx context.Context, rs []*reading[T]) (remote []*reading[T]) {
	for _, r := range rs {
		if kept, now := k.c.localCopy(ctx, r.key); !k.readLocal(r, kept, now) {
			remote = append(remote, r)
		}
	}
	return remote
}

// readRedis is readMany without the local tier.
func (k *call[T]) readRedis(ctx context.Context, b *budget.Budget, rs []*reading[T]) {
	if len(rs) == 0 {
		return
	}
	k.begin(ctx, b, rs[0].key)
	asked := k.c.clock.Now()
	limited := k.c.limit(ctx, b.ReadEnd())
	ticket := k.c.localTicket(limited)
	k.look(limited, rs)
	budget.End(limited)
	answered := slices.IndexFunc(rs, func(r *reading[T]) bool { return r.readErr == nil }) // one shard may be away
	k.learn(b, rs[max(answered, 0)], asked)
	for _, r := range rs {
		k.accept(ctx, r, ticket)
	}
}

// look reads and judges the entries of rs, but does not decode them.
func (k *call[T]) look(ctx context.Context, rs []*reading[T]) {
	keys := make([]string, len(rs))
	began := k.c.fetches.Flights.Stamp()
	for i, r := range rs {
		keys[i], r.began = r.key, cmp.Or(r.began, began)
	}
	var beside []*reading[T]
	var sideKeys []string
	for i, got := range k.c.store.ReadMany(ctx, keys) {
		r := rs[i]
		k.note(ctx, r, got, "")
		if side := k.sideOf(r); side != "" {
			beside, sideKeys = append(beside, r), append(sideKeys, r.key+side)
		}
	}
	if len(beside) == 0 {
		return
	}
	for i, got := range k.c.store.ReadMany(ctx, sideKeys) {
		k.note(ctx, beside[i], got, sideKeys[i][len(beside[i].key):])
	}
}

// note takes in what Redis answered for r's key, or a side key of it. If that is
// a failure, a value that r has seen before stands.
func (k *call[T]) note(ctx context.Context, r *reading[T], got store.Reading, side string) {
	if got.Err == nil || errors.Is(got.Err, store.ErrPending) || r.freshness < lease.Fallback {
		if r.ownMark = 0; side != "" {
			r.ownMark = r.entry.MarkAt(r.at)
		}
		r.entry, r.side = got.Entry, side
	}
	switch caller, _ := budget.Split(ctx); {
	case got.Err == nil, caller.Err() != nil:
	case ctx.Err() == nil:
		k.c.report.StoreFailed(caller, r.key, got.Err)
	default:
		k.c.report.StoreFailed(caller, r.key, lease.ErrLate)
	}
	r.readErr, r.at, r.local, r.replica = got.Err, k.c.clock.Now(), false, got.Replica
	r.freshness, r.tagMiss = k.judge(&r.entry, r.at), r.tagMiss || got.TagDeleted
}

// accept decodes r's entry if it is of use, and offers it to the local tier.
func (k *call[T]) accept(ctx context.Context, r *reading[T], ticket local.Ticket) {
	var zero T
	r.value, r.err, r.absent = zero, nil, false
	if r.freshness < lease.Fallback {
		if err := k.unreadable(&r.entry); err != nil {
			k.c.report.fault(ctx, faultUndecodable, r.key, err)
		}
		return
	}
	decoded, err := k.decode(r)
	switch {
	case err != nil:
		r.freshness = lease.Missing
		k.c.report.fault(ctx, faultUndecodable, r.key, err)
	case k.c.local != nil && r.freshness == lease.Fresh && r.readErr == nil:
		k.keepLocal(r, decoded, ticket)
	}
}

// decode gives r the answer in its entry, and returns the value if there is one.
func (k *call[T]) decode(r *reading[T]) (*T, error) {
	if r.entry.Kind == entry.NotFound {
		r.err, r.absent = k.absence, true
		return nil, nil
	}
	v, err := k.values.Decode(&r.entry)
	if err != nil {
		return nil, err
	}
	r.value = *v
	return v, nil
}

// share gives r a value of its own, from a decoded one that others may be given
// too. It reports false if only decoding again can do that.
func (k *call[T]) share(r *reading[T], decoded *T) bool {
	switch {
	case decoded == nil:
		return false
	case k.values.Type.Flat || k.shared:
		r.value = *decoded
	case k.values.Copies():
		r.value = k.values.Copy(decoded)
	default:
		return false
	}
	return true
}
