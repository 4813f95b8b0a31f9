package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"runtime/pprof"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// patience is how far a caller's deadline lies past the end of its work.
const patience = 10 * time.Minute

// A turn is one contender under one load. It has a new instance, so that no
// other contender's heap or background work is in its figures.
type turn[T any] struct {
	*bench
	load    load
	origin  *origin[T]
	prefix  string // of its keys
	profile string // a file name, if one is wanted

	instance[T]
	keys  []string
	order []int32 // the ids to ask for, drawn beforehand
}

// A sample is what a turn measured.
type sample struct {
	calls    int
	rate     float64
	allocs   float64       // a call, in the whole process
	p50, p99 time.Duration // 0 for local hits, which take less than reading the clock twice
}

func (t *turn[T]) run(ctx context.Context, c contender[T], addr string, first bool) (s sample, err error) {
	if t.instance, err = c.open(addr, t.origin); err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, t.close()) }()
	length := time.Duration(float64(t.duration) * t.load.length)
	if err := t.prepare(ctx, first, length/10); err != nil {
		return s, err
	}

	t.origin.fetches.Store(0)
	hitsBefore, err := t.redis.hits(ctx)
	if err != nil {
		return s, err
	}
	runtime.GC()
	stopProfile, err := t.startProfile()
	if err != nil {
		return s, err
	}
	s, err = t.drive(ctx, length, t.prefix)
	if err := errors.Join(err, stopProfile()); err != nil {
		return s, err
	}
	return s, t.checkPath(ctx, s.calls, hitsBefore)
}

// prepare puts the keys where the load expects them, and opens the connections.
func (t *turn[T]) prepare(ctx context.Context, first bool, warmUp time.Duration) error {
	if t.load.path == misses {
		_, err := t.drive(ctx, warmUp, "warm:")
		return errors.Join(err, t.redis.flush(ctx))
	}
	t.keys, t.order = make([]string, t.load.keys), drawIDs(t.load)
	for id := range t.keys {
		t.keys[id] = t.prefix + strconv.Itoa(id)
	}
	passes := 0
	if first {
		passes = 2 // one to store, and one to check what comes back
	} else if t.load.path == localHits {
		passes = 1
	}
	callers := min(64, 1+len(t.keys)/16) // few keys are large ones
	for range passes {
		if err := readEach(ctx, callers, 0, len(t.keys), t.instance, t.origin, keysUnder(t.prefix)); err != nil {
			return err
		}
	}
	_, err := t.drive(ctx, warmUp, t.prefix)
	return err
}

func drawIDs(l load) []int32 {
	random := rand.New(rand.NewPCG(1, 2))
	zipf := rand.NewZipf(random, 1.1, 1, uint64(l.keys-1))
	ids := make([]int32, 32*l.keys)
	for i := range ids {
		if ids[i] = int32(random.IntN(l.keys)); l.zipf {
			ids[i] = int32(zipf.Uint64())
		}
	}
	return ids
}

// drive applies the load for about length. Misses go to new keys under prefix.
func (t *turn[T]) drive(ctx context.Context, length time.Duration, prefix string) (s sample, err error) {
	callers, timed := t.load.callers, t.load.path != localHits
	calls, latencies := make([]int, callers), make([][]time.Duration, callers)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	start := time.Now()
	var over atomic.Bool
	defer time.AfterFunc(length, func() { over.Store(true) }).Stop()

	err = together(ctx, callers, length+patience, func(ctx context.Context, caller int) error {
		n, at := 0, caller*len(t.order)/callers
		var took []time.Duration
		for ; n == 0 || !over.Load(); n++ {
			id, key := n*callers+caller, ""
			if t.load.path == misses {
				key = prefix + strconv.Itoa(id)
			} else {
				if at++; at >= len(t.order) {
					at = 0
				}
				id = int(t.order[at])
				key = t.keys[id]
			}
			var began time.Duration
			if timed {
				began = time.Since(start)
			}
			v, err := t.get(ctx, key, id)
			if timed {
				took = append(took, time.Since(start)-began)
			}
			if err != nil {
				return err
			}
			if !t.origin.is(v, id) {
				return fmt.Errorf("wrong value for %s", key)
			}
		}
		calls[caller], latencies[caller] = n, took
		return nil
	})
	elapsed := time.Since(start)
	runtime.ReadMemStats(&after)
	if err != nil {
		return s, err
	}

	for _, n := range calls {
		s.calls += n
	}
	s.rate, s.allocs = float64(s.calls)/elapsed.Seconds(), float64(after.Mallocs-before.Mallocs)/float64(s.calls)
	if all := slices.Concat(latencies...); len(all) > 0 {
		slices.Sort(all)
		s.p50, s.p99 = all[len(all)/2], all[len(all)*99/100]
	}
	return s, nil
}

// checkPath asks the origin and Redis whether the calls went where the load says.
func (t *turn[T]) checkPath(ctx context.Context, calls, hitsBefore int) error {
	fetches := int(t.origin.fetches.Load())
	if t.load.path == misses {
		stored, err := t.redis.admin.DBSize(ctx).Result()
		if err == nil && (fetches != calls || int(stored) < calls) {
			err = fmt.Errorf("%d misses made %d fetches and stored %d keys", calls, fetches, stored)
		}
		return err
	}
	hits, err := t.redis.hits(ctx)
	switch hits -= hitsBefore; {
	case err != nil:
		return err
	case fetches > 0:
		return fmt.Errorf("%d of %d calls that should have hit went to the origin", fetches, calls)
	case t.load.path == localHits && hits > calls/100:
		return fmt.Errorf("%d of %d calls that should have been local went to Redis", hits, calls)
	case t.load.path == redisHits && hits < calls/10: // callers may share the read of a hot key
		return fmt.Errorf("only %d of %d calls went to Redis", hits, calls)
	}
	return nil
}

func (t *turn[T]) startProfile() (stop func() error, err error) {
	if t.profile == "" {
		return func() error { return nil }, nil
	}
	if err := os.MkdirAll(t.profiles, 0o755); err != nil {
		return nil, err
	}
	file, err := os.Create(filepath.Join(t.profiles, t.profile))
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return func() error {
		pprof.StopCPUProfile()
		return file.Close()
	}, nil
}

// together runs n callers, each with a context of its own, until all have
// returned. The first error cancels the others.
func together(ctx context.Context, n int, timeout time.Duration, call func(ctx context.Context, caller int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for caller := range n {
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			return call(ctx, caller)
		})
	}
	return group.Wait()
}

func keysUnder(prefix string) func(id int) string {
	return func(id int) string { return prefix + strconv.Itoa(id) }
}

// readEach gets the ids from from up to to, once each, and checks their whole values.
func readEach[T any](ctx context.Context, callers, from, to int, in instance[T], o *origin[T], key func(id int) string) error {
	return together(ctx, callers, patience, func(ctx context.Context, caller int) error {
		for id := from + caller; id < to; id += callers {
			v, err := in.get(ctx, key(id), id)
			if err != nil {
				return err
			}
			if !reflect.DeepEqual(v, o.build(id)) {
				return fmt.Errorf("wrong value for %s", key(id))
			}
		}
		return nil
	})
}
