package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/rates"
	"github.com/corralcache/corral/internal/store"
)

const (
	mostInstances = 1000    // their connections fit Redis's default limit of 10,000
	mostCopies    = 200_000 // in all local tiers together, which one garbage collector has to go through
	fleetsTimeout = 5 * time.Minute
	busyEvery     = 100 * time.Millisecond
	timedDeletes  = 20
)

// A fleet is instances in this process, each with a client of its own.
type fleet struct {
	nodes  []*server
	caches []*corral.Cache
	meters []*rates.Meter // in place of caches
	size   int
	keys   []string
	second time.Duration // less than one in a short run
	reads  atomic.Int64
}

// A fleetRow is a state of a fleet, and what Redis does in a second of it.
type fleetRow struct {
	state     int
	instances int
	work      redisWork
	reads     float64
	perDelete float64 // bytes that Redis sends
}

var fleetStates = []string{
	"no local copies, idle", "no local copies, busy",
	"local copies, idle", "local copies, busy",
	"read rates alone", "Cluster, local copies, idle",
}

const (
	plainIdle = iota
	plainBusy
	localIdle
	localBusy
	ratesAlone
	clusterIdle
)

// fleets measures Redis's work for fleets of three sizes.
func fleets(ctx context.Context, b *bench) (result, error) {
	ctx, cancel := context.WithTimeout(ctx, fleetsTimeout)
	defer cancel()
	cluster, stop, err := startCluster(ctx)
	if err != nil {
		return result{}, err
	}
	defer stop()

	most, single, local := min(b.keys/10, mostInstances), []*server{b.redis}, corral.WithLocal(roomForAll)
	keys := make([]string, most)
	for id := range keys {
		keys[id] = fleetKey(id)
	}
	var rows []fleetRow
	for _, size := range slices.Compact([]int{max(most/100, 2), max(most/10, 2), most}) {
		for _, kind := range []struct {
			nodes  []*server
			local  corral.Option
			states []int
		}{
			{single, corral.WithLocal(0), []int{plainIdle, plainBusy}},
			{single, local, []int{localIdle, localBusy}},
			{single, nil, []int{ratesAlone}},
			{cluster, local, []int{clusterIdle}},
		} {
			f := &fleet{nodes: kind.nodes, size: size, keys: keys, second: min(b.duration*time.Duration(b.rounds)*2/3, time.Second)}
			some, err := f.run(ctx, kind.local, kind.states)
			if err != nil {
				return result{}, fmt.Errorf("%d instances, %s: %w", size, fleetStates[kind.states[0]], err)
			}
			rows = append(rows, some...)
		}
	}
	return result{table: fleetTable(rows)}, nil
}

func fleetTable(rows []fleetRow) table {
	slices.SortStableFunc(rows, func(a, b fleetRow) int { return cmp.Compare(a.state, b.state) })
	t := table{{"Fleet", "Instances", "Calls", "Commands", "Bytes in", "Bytes out", "CPU", "Connections", "Sent for a `Delete`", "Bus messages", "Bus bytes"}}
	ifAny := func(n float64, format func(float64) string) string {
		if n <= 0 {
			return ""
		}
		return format(n)
	}
	for i, r := range rows {
		name, w := fleetStates[r.state], r.work
		if i > 0 && rows[i-1].state == r.state {
			name = ""
		}
		t = append(t, []string{
			name, whole(r.instances), ifAny(r.reads, count), count(w.commands), byteCount(w.in), byteCount(w.out), fmt.Sprintf("%.1f %%", 100*w.cpu),
			whole(w.connections), ifAny(r.perDelete, byteCount), ifAny(w.busMessages, count), ifAny(w.busBytes, byteCount),
		})
	}
	return t
}

func byteCount(n float64) string {
	switch {
	case n >= 999_500:
		return digits(n/1e6) + " MB"
	case n >= 1000:
		return digits(n/1e3) + " KB"
	default:
		return fmt.Sprintf("%.0f B", n)
	}
}

// run opens the instances, and measures each of the states in turn.
func (f *fleet) run(ctx context.Context, local corral.Option, states []int) (rows []fleetRow, err error) {
	var addrs []string
	for _, node := range f.nodes {
		if err := node.flush(ctx); err != nil {
			return nil, err
		}
		addrs = append(addrs, node.addr)
	}
	for range f.size {
		client := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: addrs})
		if states[0] == ratesAlone {
			s := store.NewRedis(client, store.Config{Timeout: time.Minute})
			f.meters = append(f.meters, rates.New(s))
			defer func() { s.Close(); err = errors.Join(err, client.Close()) }()
			continue
		}
		c, closeCache, openErr := openCacheOn(client, local)
		if openErr != nil {
			return nil, openErr
		}
		f.caches = append(f.caches, c)
		defer func() { err = cmp.Or(err, closeCache()) }() // one failure, and not a thousand
	}
	if err := f.waitOnce(ctx); err != nil {
		return nil, err
	}
	for _, state := range states {
		row, err := f.measure(ctx, state)
		if err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// waitOnce has every instance but the first wait for a lease.
func (f *fleet) waitOnce(ctx context.Context) error {
	hasWaited := func(c *corral.Cache) bool { return c.Stats().LockWaits > 0 }
	waiters := slices.Clone(f.caches[min(1, len(f.caches)):])
	for try := 0; len(waiters) > 0; try, waiters = try+1, slices.DeleteFunc(waiters, hasWaited) {
		if try == 20 {
			return errors.New("some instances never waited for a lease")
		}
		key, held := fmt.Sprint("awaited:", try), make(chan struct{})
		hold := sync.OnceFunc(func() { close(held) })
		err := together(ctx, 1+len(waiters), time.Minute, func(ctx context.Context, i int) error {
			c := f.caches[0]
			if i > 0 {
				c = waiters[i-1]
				<-held
			}
			defer hold()
			_, err := corral.GetOrFetch(ctx, c, key, ttl, func(ctx context.Context) (int, error) {
				hold()
				sleep(ctx, 50*time.Millisecond+time.Duration(len(waiters))*time.Millisecond)
				return 0, nil
			})
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *fleet) measure(ctx context.Context, state int) (row fleetRow, err error) {
	row = fleetRow{state: state, instances: f.size}
	settle, length := 1, 3 // seconds
	loadCtx, stop := context.WithCancel(ctx)
	var load errgroup.Group
	defer func() { stop(); err = errors.Join(err, load.Wait()) }()

	switch state {
	case plainIdle:
		length = 5 // the longest heartbeat
	case plainBusy, localBusy:
		if err := f.fill(ctx); err != nil {
			return row, err
		}
		repeat(loadCtx, &load, len(f.caches), busyEvery, func(i int) error { return f.read(ctx, i, rand.N(f.keysEach())) })
		repeat(loadCtx, &load, 1, busyEvery, func(int) error { return f.caches[0].Delete(ctx, fleetKey(rand.N(len(f.keys)))) })
	case ratesAlone:
		if settle, length = 20, 10; f.size <= 10 { // only a large fleet has to learn its size and its busy keys
			settle = 4
		}
		repeat(loadCtx, &load, f.size, rates.Interval, func(i int) error {
			for _, key := range f.keys {
				f.meters[i].Count(key)
			}
			f.reads.Add(int64(len(f.keys)))
			return f.meters[i].Exchange(ctx)
		})
	}

	sleep(ctx, time.Duration(settle)*f.second)
	reads := f.reads.Load()
	work, seconds, err := workDuring(ctx, f.nodes, func() error { sleep(ctx, time.Duration(length)*f.second); return nil })
	row.work, row.reads = work.per(seconds), float64(f.reads.Load()-reads)/seconds
	if err == nil && (state == plainIdle || state == localIdle) {
		row.perDelete, err = f.bytesPerDelete(ctx, row.work.out)
	}
	return row, err
}

// bytesPerDelete returns what Redis sends for a Delete, beyond the idle bytes of a second.
func (f *fleet) bytesPerDelete(ctx context.Context, idle float64) (float64, error) {
	work, seconds, err := workDuring(ctx, f.nodes, func() (err error) {
		for id := range timedDeletes {
			err = cmp.Or(err, f.caches[0].Delete(ctx, fleetKey(id)))
		}
		return err
	})
	return (work.out - idle*seconds) / timedDeletes, err
}

var fleetKey = keysUnder("product:")

// keysEach is how many of the keys one instance reads.
func (f *fleet) keysEach() int { return min(len(f.keys), mostCopies/len(f.caches)) }

// id returns the nth of those of instance i.
func (f *fleet) id(i, n int) int { return (i + n) % len(f.keys) }

func (f *fleet) read(ctx context.Context, i, n int) error {
	f.reads.Add(1)
	id := f.id(i, n)
	v, err := corral.GetOrFetch(ctx, f.caches[i], fleetKey(id), ttl, func(context.Context) (product, error) { return products.build(id), nil })
	if err == nil && v.ID != id {
		err = fmt.Errorf("wrong value for %s", fleetKey(id))
	}
	return err
}

// fill has every instance read its keys.
func (f *fleet) fill(ctx context.Context) error {
	var some errgroup.Group
	some.SetLimit(32)
	for i, c := range f.caches {
		ids := make([]int, f.keysEach())
		for n := range ids {
			ids[n] = f.id(i, n)
		}
		some.Go(func() error {
			_, err := corral.GetOrFetchMany(ctx, c, ids, fleetKey, ttl, fetchProducts)
			return err
		})
	}
	return some.Wait()
}

func fetchProducts(_ context.Context, ids []int) (map[int]product, error) {
	found := map[int]product{}
	for _, id := range ids {
		found[id] = products.build(id)
	}
	return found, nil
}

// repeat has each of n instances do work once in every interval, one after another, until ctx ends.
func repeat(ctx context.Context, load *errgroup.Group, n int, interval time.Duration, work func(instance int) error) {
	began := time.Now()
	for i := range n {
		load.Go(func() error {
			for next := began.Add(interval * time.Duration(i) / time.Duration(n)); sleep(ctx, time.Until(next)); next = next.Add(interval) {
				if err := work(i); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
