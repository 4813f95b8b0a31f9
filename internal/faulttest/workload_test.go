package faulttest

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
)

const (
	rowCount           = 12
	callersPerInstance = 8
	slowestFetch       = 60 * time.Millisecond
)

// A profile is how some of the rows are cached. A batch stays within one.
type profile struct {
	ttl  time.Duration
	opts []corral.EntryOption

	replica bool // its fetches read the replica, whatever RecentlyChanged says
	stale   bool // an Expire lets the old value be served during a refresh, which never fails
}

var profiles = []profile{
	{ttl: time.Hour},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithNotFound(errNoRows, time.Hour)}},
	{ttl: 150 * time.Millisecond, opts: []corral.EntryOption{corral.WithXFetch(4), corral.WithNotFound(errNoRows, 100*time.Millisecond)}},
	{ttl: 150 * time.Millisecond, opts: []corral.EntryOption{corral.WithAgeRefresh(80, 1), corral.WithInlineRefresh(true)}},
	{ttl: 40 * time.Millisecond, opts: []corral.EntryOption{corral.WithStaleWhileRevalidate(time.Hour)}},
	{ttl: 40 * time.Millisecond, opts: []corral.EntryOption{corral.WithStaleIfError(time.Hour), corral.WithSoftTimeout(10 * time.Millisecond)}},
}

const sharedPrefix = "a{b}"

// awkwardKey gives the rows braces that a cluster could take for hash tags.
func awkwardKey(id int) string { return []string{"", sharedPrefix, "{}x", "a}b"}[id%4] + keyOf(id) }

// Half of the rows have a tag, one of each profile. Each of those has a page, which is built from its cached value.
func tagged(id int) bool { return id >= rowCount/2 }

func tagOf(id int) string { return "row " + awkwardKey(id) }

func tagsOf(r row) []string {
	if tagged(r.ID) {
		return []string{tagOf(r.ID)}
	}
	return nil
}

var tagsOfSet = corral.WithTags(tagsOf)

// A workload is callers on several instances who read and change a versioned origin.
type workload struct {
	history
	instances []*instance
	outsider  redis.UniversalClient // sends plain DELs, if not nil
	evictor   redis.UniversalClient // removes tags' keys, if not nil
	profiles  []profile
	writers   *writers // if not nil, they change the rows, and the callers only read
	virtual   bool     // its clock is a bubble's, so no call may be late at all
	rows      [rowCount]struct {
		writer  sync.Mutex // Sets by different writers would have no order
		version atomic.Int64
		due     sync.Map // when each version reaches the replica
	}
	calls, prefixDeletes atomic.Int64
	scans                sync.RWMutex // each DeletePrefix holds it for reading
	stop                 func()
}

func startWorkload(t *testing.T, seed uint64, outsider redis.UniversalClient, instances ...*instance) *workload {
	w := &workload{instances: instances, outsider: outsider, profiles: profiles}
	w.start(t, seed, callersPerInstance)
	return w
}

func (w *workload) start(t *testing.T, seed uint64, callersEach int) {
	w.began = time.Now()
	ctx, cancel := context.WithCancel(bg)
	var wg sync.WaitGroup
	for n := range len(w.instances) * callersEach {
		c := caller{w, n % len(w.instances), rand.New(rand.NewPCG(seed, uint64(n)))}
		wg.Go(func() {
			for ctx.Err() == nil {
				c.act()
				w.calls.Add(1)
				time.Sleep(c.upTo(20 * time.Millisecond))
			}
		})
	}
	w.stop = func() { cancel(); wg.Wait() }
	t.Cleanup(w.stop)
}

func (w *workload) profileOf(id int) profile { return w.profiles[id%len(w.profiles)] }

func (w *workload) lags() bool { return w.writers != nil && w.writers.lag > 0 }

func (w *workload) evictTag(id int) {
	if w.evictor != nil {
		w.evictor.Del(bg, entry.TagPrefix+tagOf(id))
	}
}

// advance waits for n more calls.
func (w *workload) advance(t *testing.T, n int64) {
	t.Helper()
	target := w.calls.Load() + n
	eventually(t, "the callers get on", func() bool { return w.calls.Load() >= target })
}

func (w *workload) sum(count func(corral.Stats) uint64) (n uint64) {
	for _, in := range w.instances {
		n += count(in.Stats())
	}
	return n
}

// requireKept stops the callers and checks their history.
func (w *workload) requireKept(t *testing.T, l limits) {
	t.Helper()
	w.stop()
	ops := w.snapshot()
	found := violations(ops, l)
	require.Zero(t, len(found), "violations in %d ops, such as:\n%s", len(ops), strings.Join(found[:min(len(found), 5)], "\n"))
}

// requireCurrent checks that no write is left undone, failed ones included.
func (w *workload) requireCurrent(t *testing.T) {
	t.Helper()
	for _, in := range w.instances {
		in.awaitSettled()
	}
	for id := range rowCount {
		for _, in := range w.instances {
			eventually(t, "nothing old is left under "+awkwardKey(id), func() bool {
				got, found, err := corral.Get[row](bg, in.Cache, awkwardKey(id), w.profileOf(id).opts...)
				version := int(w.rows[id].version.Load())
				return err == nil && (!found || got.Version == version) || errors.Is(err, errNoRows) && !exists(version)
			})
		}
	}
}

// origin returns a fetch that reads its rows first and is slow afterwards, which
// is what lets a write overtake it.
func (w *workload) origin(schema uint16, delay time.Duration, fails bool) func(context.Context, []int) (map[int]row, error) {
	return func(ctx context.Context, ids []int) (map[int]row, error) {
		rows := map[int]row{}
		for _, id := range ids {
			if tagged(id) && w.lags() {
				corral.Tag(ctx, tagOf(id)) // for RecentlyChanged
			} else if tagged(id) {
				defer corral.Tag(ctx, tagOf(id))
			}
			version := int(w.rows[id].version.Load())
			if w.lags() && (w.profileOf(id).replica || !corral.RecentlyChanged(ctx)) {
				version = int(w.replicated(id))
			}
			if draft, ok := ctx.Value(draftKey{}).(row); ok && draft.ID == id {
				rows[id] = draft
			} else if exists(version) {
				rows[id] = row{ID: id, Version: version, Schema: schema, Scratch: []int{0}}
			}
		}
		time.Sleep(delay)
		if fails {
			return nil, errOrigin
		}
		return rows, nil
	}
}

type caller struct {
	*workload
	instance int
	rand     *rand.Rand
}

func (c caller) upTo(d time.Duration) time.Duration { return time.Duration(c.rand.Int64N(int64(d))) }

func (c caller) act() {
	switch id, n := c.rand.IntN(rowCount), c.rand.IntN(100); {
	case n == 0 && c.writers == nil && c.evictor != nil:
		c.evictTag(id)
	case n < 90 || c.writers != nil:
		c.read(bg, c.instances[c.instance].Cache, id)
	case n < 98:
		c.change(id)
	case n < 99:
		c.change(id, (id+1)%rowCount)
	default:
		c.change(1, 5, 9) // the rows under sharedPrefix
	}
}

func (c caller) read(ctx context.Context, cache *corral.Cache, id int) {
	p, sibling := c.profileOf(id), (id+len(c.profiles))%rowCount
	fetch := c.origin(c.instances[c.instance].schema, c.upTo(slowestFetch), c.rand.IntN(10) == 0 && !p.stale)
	getRow := func(ctx context.Context) (row, error) {
		return corral.GetOrFetch(ctx, cache, awkwardKey(id), p.ttl, func(ctx context.Context) (row, error) {
			rows, err := fetch(ctx, []int{id})
			if len(rows) == 0 && err == nil {
				err = errNoRows
			}
			return rows[id], err
		}, p.opts...)
	}
	switch n := c.rand.IntN(90); {
	case n < 25 && tagged(id):
		var got row
		o := c.call(ctx, "GetOrFetch of the page", func(ctx context.Context) (err error) {
			got, err = corral.GetOrFetch(ctx, cache, "page:"+keyOf(id), p.ttl, getRow, p.opts...)
			return err
		})
		o.byTag = true
		c.addRead(ctx, o, id, got, o.err == nil, errors.Is(o.err, errNoRows))
	case n < 55:
		var got row
		o := c.call(ctx, "GetOrFetch", func(ctx context.Context) (err error) {
			got, err = getRow(ctx)
			return err
		})
		c.addRead(ctx, o, id, got, o.err == nil, errors.Is(o.err, errNoRows))
	case n < 75:
		var rows map[int]row
		o := c.call(ctx, "GetOrFetchMany", func(ctx context.Context) (err error) {
			rows, err = corral.GetOrFetchMany(ctx, cache, []int{id, sibling}, awkwardKey, p.ttl, fetch, p.opts...)
			return err
		})
		for _, id := range []int{id, sibling} {
			got, found := rows[id]
			c.addRead(ctx, o, id, got, found, !found && o.err == nil)
		}
	default:
		var got row
		var found bool
		o := c.call(ctx, "Get", func(ctx context.Context) (err error) {
			got, found, err = corral.Get[row](ctx, cache, awkwardKey(id), p.opts...)
			return err
		})
		o.mayFail = true
		c.addRead(ctx, o, id, got, found, errors.Is(o.err, errNoRows))
	}
}

func (c caller) addRead(ctx context.Context, o op, id int, got row, found, absent bool) {
	if draft, ok := ctx.Value(draftKey{}).(row); ok && draft.ID == id {
		o.draft = draft.Draft
	}
	o.gradual = c.lags() && c.profileOf(id).replica
	o.id, o.version, o.answered = id, int(c.rows[id].version.Load()), found || absent
	if found {
		o.row = &got
	}
	for i := range got.Scratch {
		o.shared = o.shared || got.Scratch[i] != 0
		got.Scratch[i]++
	}
	c.add(o)
}

// change raises the versions of ids, and tells the cache.
func (c caller) change(ids ...int) {
	how := c.rand.IntN(10)
	versions := map[int]int{}
	var keys, tags []string
	for _, id := range ids {
		if r := &c.rows[id]; r.writer.TryLock() {
			defer r.writer.Unlock()
			if versions[id], keys = int(r.version.Add(1)), append(keys, awkwardKey(id)); tagged(id) {
				tags = append(tags, tagOf(id))
			}
		}
	}
	cache, id := c.instances[c.instance].Cache, ids[0]
	version, locked := versions[id]
	var o op
	switch alone := len(ids) == 1 && locked; {
	case len(ids) < 3 && len(tags) == len(keys) && how >= 2 && how < 8:
		o = c.deleteTags(tags...)
	case alone && how < 3 && exists(version):
		o = c.set(id, version)
	case alone && how == 9 && c.outsider != nil:
		o = op{name: "DEL", instance: otherProgram, start: c.now()}
		o.err = c.outsider.Del(bg, keys[0]).Err()
		o.end = c.now()
	case len(ids) == 3:
		c.scans.RLock()
		defer c.scans.RUnlock()
		if o = c.call(bg, "DeletePrefix", func(ctx context.Context) error { return cache.DeletePrefix(ctx, sharedPrefix) }); o.err == nil {
			c.prefixDeletes.Add(1)
			break
		}
		fallthrough // nothing makes up for one that is incomplete
	default:
		o = c.call(bg, "Delete", func(ctx context.Context) error { return cache.Delete(ctx, keys...) })
	}
	for id, version := range versions {
		o.write, o.id, o.version = true, id, version
		c.add(o)
	}
}

func (c caller) set(id, version int) op {
	in, p := c.instances[c.instance], c.profileOf(id)
	return c.call(bg, "Set", func(ctx context.Context) error {
		value := row{ID: id, Version: version, BySet: true, Schema: in.schema, Scratch: []int{0}}
		defer func() { value.Scratch[0]++ }()
		return corral.Set(ctx, in.Cache, awkwardKey(id), value, p.ttl, append(slices.Clip(p.opts), tagsOfSet)...)
	})
}

func (c caller) deleteTags(tags ...string) op {
	o := c.call(bg, "DeleteTags", func(ctx context.Context) error { return c.instances[c.instance].DeleteTags(ctx, tags...) })
	o.byTag = true
	return o
}

// call runs f with a deadline that is tight, usual or out of sight.
func (c caller) call(ctx context.Context, name string, f func(context.Context) error) op {
	deadline := []time.Duration{c.upTo(30 * time.Millisecond), 200 * time.Millisecond, time.Second, patience}[c.rand.IntN(4)]
	if c.writers != nil && !c.writers.stormy {
		deadline = patience // a call that has no time to read Redis knows of no mark
	}
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	in := c.instances[c.instance]
	due, _ := ctx.Deadline() // a transaction's may be earlier
	o := op{name: name, instance: c.instance, schema: in.schema, limited: in.limited}
	o.unhurried = time.Until(due) > patience/2
	o.late, o.err = timed(ctx, func(ctx context.Context) error {
		o.start = c.now()
		err := f(ctx)
		o.end, o.expired = c.now(), ctx.Err() != nil
		return err
	})
	o.closing = in.closing.Load()
	if c.virtual {
		o.late = o.end > max(o.start, due.Sub(c.began))
	}
	return o
}

var contextErrors = []error{context.Canceled, context.DeadlineExceeded}

func isContextError(err error) bool {
	return slices.ContainsFunc(contextErrors, func(target error) bool { return errors.Is(err, target) })
}
