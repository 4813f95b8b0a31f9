package faulttest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/corralcache/corral"
)

// This file has every way to read rows, and pages of them, for the history of everything.

// A source gives the rows of ids, and leaves out those that do not exist.
type source = func(ctx context.Context, ids []int) (map[int]row, error)

// A policy is the options of a read. Any may be used for any key.
type policy struct {
	ttl  time.Duration
	opts []corral.EntryOption

	background bool // a fetch may start after its call
	takesStale bool
}

var policies = []policy{
	{ttl: time.Hour},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithNotFound(errNoRows, time.Hour), corral.WithMaxBatch(3)}},
	{ttl: 150 * time.Millisecond, opts: []corral.EntryOption{corral.WithXFetch(4), corral.WithNotFound(errNoRows, 100*time.Millisecond)}},
	{ttl: 100 * time.Millisecond, opts: []corral.EntryOption{corral.WithStaleIfError(time.Hour)}, takesStale: true},
	{ttl: 40 * time.Millisecond, opts: []corral.EntryOption{corral.WithStaleWhileRevalidate(time.Hour)}, takesStale: true, background: true},
	{
		ttl: 40 * time.Millisecond, opts: []corral.EntryOption{corral.WithStaleIfError(time.Hour), corral.WithSoftTimeout(10 * time.Millisecond)},
		takesStale: true, background: true,
	},
}

// A layer is a kind of entry. Those of the first come from the origin, and the others from the layer before.
type layer int

var layerNames = [...]string{"a row", "a page", "a page of a page"}

func (l layer) key(id int) string {
	if l == 0 {
		return awkwardKey(id)
	}
	return fmt.Sprint("page", l, ":", id)
}

// A way is a function of the API that reads, and fetches what it misses.
type way struct {
	name   string
	many   bool
	loader bool
	read   func(r *reading, ctx context.Context, ids []int) (map[int]row, error)
}

func ways() []way {
	return []way{
		{name: "GetOrFetch", read: (*reading).getOrFetch},
		{name: "GetOrFetchMany", many: true, read: (*reading).getOrFetchMany},
		{name: "Take", read: (*reading).take},
		{name: "a loader's Get", loader: true, read: func(r *reading, ctx context.Context, ids []int) (map[int]row, error) {
			return r.loaders().single.get(ctx, ids[0])
		}},
		{name: "a loader's GetMany", many: true, loader: true, read: func(r *reading, ctx context.Context, ids []int) (map[int]row, error) {
			return r.loaders().single.getMany(ctx, ids)
		}},
		{name: "a batch loader's Get", loader: true, read: func(r *reading, ctx context.Context, ids []int) (map[int]row, error) {
			return r.loaders().batch.get(ctx, ids[0])
		}},
		{name: "a batch loader's GetMany", many: true, loader: true, read: func(r *reading, ctx context.Context, ids []int) (map[int]row, error) {
			return r.loaders().batch.getMany(ctx, ids)
		}},
	}
}

// A reading is one call of a way.
type reading struct {
	*server
	layer  layer
	policy int

	fetched  atomic.Bool
	returned atomic.Pointer[time.Duration]
}

func (r *reading) loaders() loaderPair { return r.loaderPairs[r.layer][r.policy] }

// run reads ids, and then reuses the slice that it gave them in.
func (r *reading) run(ctx context.Context, w way, ids []int) (map[int]row, error) {
	given := slices.Clone(ids)
	rows, err := w.read(r, ctx, given)
	r.returned.Store(new(r.fleet.now()))
	clear(given)
	return rows, err
}

// fetch is the function that r gives to its call.
func (r *reading) fetch(ctx context.Context, ids []int) (map[int]row, error) {
	r.fetched.Store(true)
	// On a real clock, a function that was started in time may not have run its first line.
	if end := r.returned.Load(); end != nil && r.fleet.virtual && r.fleet.now() > *end {
		r.fleet.add(op{name: startedLater, instance: r.index, id: ids[0], start: r.fleet.now(), end: *end, outlived: !policies[r.policy].background})
	}
	return r.source(r.layer)(ctx, ids)
}

func (r *reading) getOrFetch(ctx context.Context, ids []int) (map[int]row, error) {
	p, id := policies[r.policy], ids[0]
	got, err := corral.GetOrFetch(ctx, r.Cache, r.layer.key(id), p.ttl, func(ctx context.Context) (row, error) {
		return oneOf(ctx, r.fetch, id)
	}, p.opts...)
	return asMany(id, got, err)
}

func (r *reading) getOrFetchMany(ctx context.Context, ids []int) (map[int]row, error) {
	p := policies[r.policy]
	return corral.GetOrFetchMany(ctx, r.Cache, ids, r.layer.key, p.ttl, r.fetch, p.opts...)
}

func (r *reading) take(ctx context.Context, ids []int) (map[int]row, error) {
	p, id := policies[r.policy], ids[0]
	var got row
	var returned atomic.Bool
	err := r.Take(ctx, r.layer.key(id), p.ttl, &got, func(ctx context.Context) (err error) {
		got, err = oneOf(ctx, r.fetch, id)
		if returned.Load() {
			r.fleet.add(op{name: "a fill after its Take", instance: r.index, id: id, end: r.fleet.now(), outlived: true})
		}
		return err
	}, p.opts...)
	returned.Store(true)
	return asMany(id, got, err)
}

// errAbsent is not-found both with WithNotFound and without.
var errAbsent = errors.Join(errNoRows, corral.ErrNotFound)

func isAbsent(err error) bool { return errors.Is(err, errNoRows) || errors.Is(err, corral.ErrNotFound) }

func oneOf[T any](ctx context.Context, fetch func(context.Context, []int) (map[int]T, error), id int) (T, error) {
	rows, err := fetch(ctx, []int{id})
	got, found := rows[id]
	if err == nil && !found {
		err = errAbsent
	}
	return got, err
}

func asMany(id int, got row, err error) (map[int]row, error) {
	switch {
	case isAbsent(err):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return map[int]row{id: got}, nil
}

// source returns what the entries of l are fetched from.
func (s *server) source(l layer) source {
	if l == 0 {
		return s.query
	}
	return func(ctx context.Context, ids []int) (map[int]row, error) {
		w := pick(s.rand, ways())
		for len(ids) > 1 && !w.many {
			w = pick(s.rand, ways())
		}
		inner := &reading{server: s, layer: l - 1, policy: s.policyFor(ids[0])}
		rows, err := inner.run(ctx, w, ids)
		if err == nil {
			err = work(ctx, s.upTo(slowestFetch/4))
		}
		if err != nil {
			return nil, err
		}
		return rows, nil
	}
}

// query asks the origin. It heeds its context, which Take and Transaction need to keep a deadline.
func (s *server) query(ctx context.Context, ids []int) (map[int]row, error) {
	rows, err := s.fleet.origin(s.schema, 0, s.rand.IntN(15) == 0)(ctx, ids)
	if ended := work(ctx, s.upTo(slowestFetch)); ended != nil {
		return nil, ended
	}
	return rows, err
}

func work(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d + time.Microsecond):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A wideRow is a row after a deploy has added a field.
type wideRow struct {
	row
	Wide bool
}

func widen(r row) wideRow { return wideRow{row: r, Wide: true} }

// narrow makes a value of the other shape count as one of another version.
func narrow(w wideRow) row {
	if !w.Wide {
		w.Schema = math.MaxUint16
	}
	return w.row
}

// A rowLoader is a Loader of either shape.
type rowLoader interface {
	get(ctx context.Context, id int) (map[int]row, error)
	getMany(ctx context.Context, ids []int) (map[int]row, error)
	set(ctx context.Context, value row) error
	warm(ctx context.Context, ids []int) (corral.Progress, error)
	Refresh(ctx context.Context, id int) error
}

type loaderPair struct{ single, batch rowLoader }

type shapedLoader[T any] struct {
	*corral.Loader[int, T]
	to   func(row) T
	from func(T) row
}

func newLoaderPair[T any](s *server, l layer, p policy, to func(row) T, from func(T) row) loaderPair {
	fetch := func(ctx context.Context, ids []int) (map[int]T, error) {
		rows, err := s.source(l)(ctx, ids)
		return converted(rows, to), err
	}
	opts := slices.Clip(p.opts)
	if l == 0 { // for Set
		opts = append(opts, corral.WithTags(func(v T) []string { return tagsOf(from(v)) }))
	}
	single, err := corral.NewLoader(s.Cache, l.key, p.ttl, func(ctx context.Context, id int) (T, error) {
		return oneOf(ctx, fetch, id)
	}, opts...)
	assert.NoError(s.t, err)
	batch, err := corral.NewBatchLoader(s.Cache, l.key, p.ttl, fetch, opts...)
	assert.NoError(s.t, err)
	return loaderPair{shapedLoader[T]{single, to, from}, shapedLoader[T]{batch, to, from}}
}

func converted[A, B any](values map[int]A, convert func(A) B) map[int]B {
	result := map[int]B{}
	for id, v := range values {
		result[id] = convert(v)
	}
	return result
}

func (l shapedLoader[T]) get(ctx context.Context, id int) (map[int]row, error) {
	got, err := l.Get(ctx, id)
	return asMany(id, l.from(got), err)
}

func (l shapedLoader[T]) getMany(ctx context.Context, ids []int) (map[int]row, error) {
	got, err := l.GetMany(ctx, ids)
	return converted(got, l.from), err
}

func (l shapedLoader[T]) set(ctx context.Context, value row) error {
	return l.Set(ctx, value.ID, l.to(value))
}

func (l shapedLoader[T]) warm(ctx context.Context, ids []int) (corral.Progress, error) {
	return l.Warm(ctx, each(ids), warmPace)
}
