package faulttest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// No TTL ends in these, so an old value that a write has left behind stays.
var lastingProfiles = []profile{
	{ttl: time.Hour},
	{ttl: time.Hour, replica: true},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithNotFound(errNoRows, time.Hour)}},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithNotFound(errNoRows, time.Hour)}, replica: true},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithStaleWhileRevalidate(time.Hour)}, stale: true},
	{ttl: time.Hour, opts: []corral.EntryOption{corral.WithStaleWhileRevalidate(time.Hour)}, stale: true, replica: true},
}

// writers change each row in bursts, and then leave it alone for long enough to show an old value.
type writers struct {
	lag    time.Duration
	slack  time.Duration // for the scheduler, beside the pauses that are measured
	stormy bool          // Redis fails, so marks may lapse

	// doomed returns an instance to be killed. If it is nil, a writer hangs in place of a crash.
	doomed func() (in *instance, kill func())

	drafts atomic.Int64
}

func (ws *writers) settle() time.Duration { return ws.lag + slowestFetch + time.Second + ws.slack }

// draftKey is in a transaction's context, with the row that it has written.
type draftKey struct{}

// An ending is how a change goes.
type ending int

const (
	crashes ending = iota
	crashesLate
	untransacted
	commits
	rollsBack
	endings
)

var errRolledBack = errors.New("rolled back")

// bursts changes a row until the time is up. The first bursts of the rows have every ending, alone.
func (w *workload) bursts(t *testing.T, id int, until time.Duration) {
	r := rand.New(rand.NewPCG(*seed, 1<<34+uint64(id)))
	for first := true; first || w.now() < until; first = false {
		time.Sleep(time.Duration(r.Int64N(int64(300 * time.Millisecond))))
		var wg sync.WaitGroup
		for range 1 + r.IntN(3) {
			c, how := caller{w, r.IntN(len(w.instances)), rand.New(rand.NewPCG(r.Uint64(), 0))}, ending(r.IntN(int(endings)))
			if first {
				how = ending(id) % endings
			}
			wg.Go(func() {
				if time.Sleep(c.upTo(2 * slowestFetch)); how == untransacted {
					c.writeRow(id)
				} else {
					c.transact(t, id, how)
				}
			})
			if first {
				break
			}
		}
		if wg.Wait(); !w.writers.stormy {
			time.Sleep(w.writers.settle() + 300*time.Millisecond)
		}
		if w.evictor != nil && tagged(id) {
			time.Sleep(time.Second + slowestFetch) // for an old page to show
			w.evictTag(id)
		}
	}
}

// lock polls, since time in a bubble stands still during a wait for a mutex.
func (c caller) lock(id int) (unlock func()) {
	for !c.rows[id].writer.TryLock() {
		time.Sleep(5 * time.Millisecond)
	}
	return sync.OnceFunc(c.rows[id].writer.Unlock)
}

// commit raises the version of a locked row. The replica shows it within the lag.
func (c caller) commit(id int) (version int) {
	r := &c.rows[id]
	v := r.version.Add(1)
	r.due.Store(v, c.now()+c.writers.lag*9/10)
	return int(v)
}

// replicated returns the version of a row on the replica.
func (w *workload) replicated(id int) int64 {
	r := &w.rows[id]
	for v := r.version.Load(); v > 0; v-- {
		if due, ok := r.due.Load(v); ok && due.(time.Duration) <= w.now() {
			return v
		}
	}
	return 0
}

// writeRow is a change with no Transaction.
func (c caller) writeRow(id int) {
	defer c.lock(id)()
	cache, version := c.instances[c.instance].Cache, c.commit(id)
	var o op
	switch n := c.rand.IntN(3); {
	case tagged(id) && c.rand.IntN(3) > 0:
		o = c.deleteTags(tagOf(id))
	case n == 0 && exists(version):
		o = c.set(id, version)
	case n == 1:
		o = c.call(bg, "Expire", func(ctx context.Context) error { return cache.Expire(ctx, awkwardKey(id)) })
		o.gradual = c.profileOf(id).stale
	default:
		o = c.call(bg, "Delete", func(ctx context.Context) error { return cache.Delete(ctx, awkwardKey(id)) })
	}
	o.write, o.id, o.version = true, id, version
	c.add(o)
}

// transact is a change in a Transaction. Only a part of that has the row's lock, so two of one row overlap.
func (c caller) transact(t *testing.T, id int, how ending) {
	in, crash := c.instances[c.instance], func() {}
	o := op{name: "Transaction", write: true, id: id, instance: c.instance}
	switch ws := c.writers; {
	case how > crashesLate || ws.stormy:
	case ws.doomed == nil:
		crash = func() { time.Sleep(ws.settle() + 300*time.Millisecond) }
	default:
		in, crash = ws.doomed()
		o.instance = otherProgram
		defer func() { _ = in.Close() }() // it cannot reach Redis
	}
	p, draft := c.profileOf(id), row{ID: id, Schema: c.instances[c.instance].schema, Draft: c.writers.drafts.Add(1)}
	write := func(ctx context.Context) error { return in.Delete(ctx, awkwardKey(id)) }
	switch n := c.rand.IntN(3); {
	case tagged(id) && c.rand.IntN(3) > 0:
		write, o.byTag = func(ctx context.Context) error { return in.DeleteTags(ctx, tagOf(id)) }, true
	case n == 0:
		write = func(ctx context.Context) error {
			return corral.Set(ctx, in.Cache, awkwardKey(id), draft, p.ttl, p.opts...)
		}
	case n == 1:
		write, o.gradual = func(ctx context.Context) error { return in.Expire(ctx, awkwardKey(id)) }, p.stale
	}

	var want error
	got := in.Transaction(bg, func(ctx context.Context) error {
		ctx = context.WithValue(ctx, draftKey{}, draft)
		unmarked := write(ctx)
		if how == crashesLate && !c.writers.stormy { // longer than the first mark, and a value from under it
			time.Sleep(c.writers.lag + 2500*time.Millisecond)
		}
		unlock := c.lock(id)
		defer unlock()
		for range 2 {
			c.read(ctx, in.Cache, id)
			time.Sleep(c.upTo(slowestFetch))
		}
		if how == rollsBack {
			want = errRolledBack
			return want
		}
		o.version, o.start = c.commit(id), c.now()
		c.add(op{name: "commit", write: true, gradual: true, commit: true, byTag: o.byTag, id: id, instance: o.instance, version: o.version, start: o.start, end: o.start, err: unmarked})
		unlock()
		crash()
		time.Sleep(c.upTo(slowestFetch))
		return nil
	})
	assert.Equal(t, want, got)
	if in.Stats().PendingDeletes > 0 {
		o.err = errors.New("its last write may have failed")
	}
	if o.end = c.now(); want == nil && o.instance != otherProgram {
		c.add(o)
	}
}

// watchPauses notes when a short sleep and a look at each key take long. client may be nil.
func (w *workload) watchPauses(client redis.UniversalClient) (stop func() []pause) {
	ctx, cancel := context.WithCancel(bg)
	done := make(chan []pause, 1)
	go func() {
		var pauses []pause
		for id := 0; ctx.Err() == nil; id++ {
			from := w.now()
			if time.Sleep(10 * time.Millisecond); client != nil {
				client.Exists(bg, awkwardKey(id%rowCount))
			}
			if to := w.now(); to-from > 100*time.Millisecond {
				pauses = append(pauses, pause{from, to})
			}
		}
		done <- pauses
	}()
	return func() []pause { cancel(); return <-done }
}

// runWriters has instances read rows that ws change for about d, and checks the history.
func runWriters(t *testing.T, ws *writers, d time.Duration, l limits, client redis.UniversalClient, instances ...*instance) {
	t.Logf("-fault.seed=%d", *seed)
	w := &workload{instances: instances, profiles: lastingProfiles, writers: ws}
	if ws.slack == 0 { // on a real clock, a fetch might span both a DeleteTags and the eviction
		w.evictor = client
	}
	w.start(t, *seed, max(8/len(instances), 2))
	stopWatching := w.watchPauses(client)
	var wg sync.WaitGroup
	for id := range rowCount {
		wg.Go(func() { w.bursts(t, id, d) })
	}
	wg.Wait()
	w.stop()
	if l.pauses = stopWatching(); !ws.stormy {
		l.settle = ws.settle()
	}
	w.requireKept(t, l)
	t.Logf("%d calls, %d transactions; the machine paused for %v", w.calls.Load(), ws.drafts.Load(), l.paused(0, w.now()))
}

// runCrashes is runWriters for four instances on s, and writers that are killed.
func runCrashes(t *testing.T, s *redistest.Server, ws *writers, d time.Duration, schemas uint16) {
	opts := []corral.Option{patient, corral.WithReplicaLag(ws.lag)}
	var instances []*instance
	for i := range uint16(4) {
		local := corral.WithLocal(int64(i/2) << 20)
		in := newInstance(t, s.Client(t), append(opts, corral.WithVersion(i%schemas), local, corral.WithLocalMaxAge(time.Hour))...)
		in.schema, instances = i%schemas, append(instances, in)
	}
	ws.doomed = func() (*instance, func()) {
		client := s.Client(t)
		return newInstance(t, client, opts...), func() { _ = client.Close() }
	}
	runWriters(t, ws, d, limits{local: map[int]bool{2: true, 3: true}}, s.Client(t), instances...)
}

const replicaLag = 400 * time.Millisecond

// In a bubble the machine takes no time, so the bounds have no slack.
func TestHistoryOfWritersInABubble(t *testing.T) {
	for _, lag := range []time.Duration{0, replicaLag} {
		run := func(name string, test func(*testing.T, *writers)) {
			t.Run(fmt.Sprint(name, ", lag ", lag), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { test(t, &writers{lag: lag}) })
			})
		}
		run("in memory", func(t *testing.T, ws *writers) {
			cache, err := corral.NewInMemory(1<<20, corral.WithReplicaLag(lag), corral.WithLogger(slog.New(slog.DiscardHandler)))
			require.NoError(t, err)
			defer func() { _ = cache.Close() }()
			runWriters(t, ws, 10**duration, limits{}, nil, &instance{Cache: cache, t: t})
		})
		run("one version", func(t *testing.T, ws *writers) { runCrashes(t, redistest.Bubble(t), ws, 2**duration, 1) })
		run("two versions", func(t *testing.T, ws *writers) { runCrashes(t, redistest.Bubble(t), ws, 2**duration, 2) })
		run("one instance without the lock", func(t *testing.T, ws *writers) {
			in := newInstance(t, redistest.Bubble(t).Client(t), corral.WithoutLock(), corral.WithReplicaLag(lag))
			runWriters(t, ws, *duration, limits{}, nil, in)
		})
	}
}

func TestHistoryOfWriters(t *testing.T) {
	for i, topo := range []topology{standalone, cluster, sentinel, ring} {
		t.Run(topo.name, func(t *testing.T) {
			t.Parallel()
			ws := &writers{lag: replicaLag, slack: 500 * time.Millisecond}
			runCrashes(t, topo.start(t), ws, *duration, 1+uint16(i%2))
		})
	}
	t.Run("in a storm", func(t *testing.T) {
		t.Parallel()
		local := []corral.Option{corral.WithLocal(1 << 20), corral.WithLocalMaxAge(time.Hour)}
		instances, networks := newFleet(t, redistest.Standalone(t), nil, member{}, member{}, member{schema: 1}, member{opts: local})
		startStorm(t, networks)
		runWriters(t, &writers{stormy: true}, 2**duration, limits{local: map[int]bool{3: true}, redisTimeout: historyTimeout}, nil, instances...)
	})
}
