package simtest

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"
)

const (
	originPool = 10
	overhang   = 2 * time.Second // a query hangs until this long after the fault, so that every call can end
)

// An originFault affects the queries that get a connection during it.
type originFault struct {
	slowdown float64
	stall    time.Duration
	hangs    float64 // the share of queries that do
}

type row struct {
	ID    int
	Owner *owner
	Lines [][]int
}

type owner struct{ Name string }

func keyOf(id int) string { return "row:" + strconv.Itoa(id) }

func rowOf(id int) row {
	return row{ID: id, Owner: &owner{Name: keyOf(id)}, Lines: [][]int{{id, 1}, {2}}}
}

// An origin is a database behind one first-come pool, which the fleet shares.
// Set the first four fields while no query runs.
type origin struct {
	queryTime time.Duration // give or take a fifth
	perID     time.Duration // for each id after the first
	pool      chan struct{}
	hook      func(ctx context.Context, ids []int) error // runs first, on the query's connection

	seed  uint64
	start time.Time

	mu       sync.Mutex
	fault    originFault
	faulty   period
	attempts map[int]uint64
	queries  []query
}

// A query counts from when it is asked for, even if it never gets a connection.
type query struct {
	at  time.Duration
	ids []int
}

func newOrigin(seed uint64) *origin {
	return &origin{
		queryTime: 5 * ms, pool: make(chan struct{}, originPool),
		seed: seed, start: time.Now(), attempts: map[int]uint64{},
	}
}

// inject starts a fault in place of any other.
func (o *origin) inject(fault originFault, length time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Since(o.start)
	o.fault, o.faulty = fault, period{now, now + length}
	clear(o.attempts)
}

// queriesSince returns the queries from start on, with times that count from it.
func (o *origin) queriesSince(start time.Time) (queries []query) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, q := range o.queries {
		if q.at -= start.Sub(o.start); q.at >= 0 {
			queries = append(queries, q)
		}
	}
	return queries
}

func (o *origin) one(ctx context.Context, id int) (row, error) {
	if err := o.query(ctx, id); err != nil {
		return row{}, err
	}
	return rowOf(id), nil
}

func (o *origin) many(ctx context.Context, ids []int) (map[int]row, error) {
	if err := o.query(ctx, ids...); err != nil {
		return nil, err
	}
	rows := make(map[int]row, len(ids))
	for _, id := range ids {
		rows[id] = rowOf(id)
	}
	return rows, nil
}

func (o *origin) query(ctx context.Context, ids ...int) error {
	luck := o.note(ids)
	select {
	case o.pool <- struct{}{}:
		defer func() { <-o.pool }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if o.hook != nil {
		if err := o.hook(ctx, ids); err != nil {
			return err
		}
	}
	return sleep(ctx, o.duration(len(ids), luck))
}

// note records a query and returns its luck. That depends on its id and on how often the id has
// been asked for since the fault began, so that every contender meets the same hanging queries.
func (o *origin) note(ids []int) *rand.Rand {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queries = append(o.queries, query{time.Since(o.start), slices.Clone(ids)})
	for _, id := range ids {
		o.attempts[id]++
	}
	id := slices.Min(ids)
	return rand.New(rand.NewPCG(o.seed, uint64(id)<<32|o.attempts[id]))
}

func (o *origin) duration(ids int, luck *rand.Rand) time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	d := float64(o.queryTime+o.perID*time.Duration(ids-1)) * (0.8 + 0.4*luck.Float64())
	switch now := time.Since(o.start); {
	case !o.faulty.has(now):
		return time.Duration(d)
	case luck.Float64() < o.fault.hangs:
		return o.faulty.to + overhang - now + time.Duration(d)
	default:
		stallEnd := min(o.faulty.from+o.fault.stall, o.faulty.to)
		return max(stallEnd-now, 0) + time.Duration(d*max(o.fault.slowdown, 1))
	}
}
