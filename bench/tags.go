package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

// withThreeTags gives each value a tag of its own, one that a hundredth of them share, and one that all do.
func withThreeTags(opts ...corral.Option) contender[product] {
	return contender[product]{name: "tagged", role: ourRole, open: func(to redis.Options, o *origin[product]) (instance[product], error) {
		c, closeCache, err := openCache(to, opts...)
		get := func(ctx context.Context, id int) (product, error) {
			return corral.GetOrFetch(ctx, c, o.key(id), ttl, func(ctx context.Context) (product, error) {
				corral.Tag(ctx, o.key(id), "category:"+strconv.Itoa(id%100), "catalogue")
				return o.fetch(id), nil
			})
		}
		return instance[product]{get: get, close: closeCache}, err
	}}
}

// tagCosts compares entries that have three tags with entries that have none.
func tagCosts(ctx context.Context, b *bench) (r result, err error) {
	r.table = table{{"Calls a second", "Three tags", "No tags", "Ratio"}}
	for i, row := range []struct {
		title string
		path  path
		local int64
	}{{"local hits", localHits, roomForAll}, {"Redis hits", redisHits, 0}, {"misses", misses, 0}} {
		local := corral.WithLocal(row.local)
		samples, err := takeTurns(ctx, b, load{path: row.path, callers: 64, keys: b.keys}, fmt.Sprint("tags", i), withThreeTags(local), withCorral[product]("untagged", local))
		if err != nil {
			return r, err
		}
		with, without := score{samples: samples[0]}, score{samples: samples[1]}
		r.table = append(r.table, []string{row.title, count(with.rate()), count(without.rate()), with.over(without)})
	}
	return r, nil
}

func takeTurns(ctx context.Context, b *bench, l load, name string, contenders ...contender[product]) (_ [][]sample, err error) {
	runners := make([]*runner[product], len(contenders))
	for i, c := range contenders {
		if runners[i], err = newRunner(ctx, b, l, products, c, b.redis.options(), fmt.Sprintf("%s.%d:", name, i)); err != nil {
			return nil, err
		}
		defer runners[i].closeInto(&err)
	}
	return interleave(b.rounds, contenders, func(_, i int) (sample, error) { return runners[i].turn(ctx, b.duration) })
}

// tagDeletes times DeleteTags for tags of very many entries and of ten. A tag has entries
// only until it is deleted, so each entry has one tag for each round.
func tagDeletes(ctx context.Context, b *bench) (_ result, err error) {
	c, closeCache, err := openCache(b.redis.options())
	if err != nil {
		return result{}, err
	}
	defer func() { err = errors.Join(err, closeCache(), b.redis.flush(ctx)) }()
	const rounds = 5
	sizes := []int{10, manyKeys * b.keys}
	tagOf := func(size, round int) string { return fmt.Sprint(size, ".", round) }
	keyOf := func(size int) func(int) string { return keysUnder(fmt.Sprint(size, ":")) }
	for _, size := range sizes {
		ids := make([]int, size)
		for id := range ids {
			ids[id] = id
		}
		if _, err := corral.GetOrFetchMany(ctx, c, ids, keyOf(size), ttl, func(ctx context.Context, ids []int) (map[int]int, error) {
			for round := range rounds {
				corral.Tag(ctx, tagOf(size, round))
			}
			values := make(map[int]int, len(ids))
			for _, id := range ids {
				values[id] = id
			}
			return values, nil
		}, corral.WithMaxBatch(1000)); err != nil {
			return result{}, err
		}
	}
	expect := func(want bool) error {
		for _, size := range sizes {
			if _, found, err := corral.Get[int](ctx, c, keyOf(size)(size-1)); err != nil || found != want {
				return errors.Join(err, fmt.Errorf("an entry of the tag of %d was found: %v", size, found))
			}
		}
		return nil
	}
	liveHeap() // so that no collection of the filling's garbage falls in a turn
	if err := errors.Join(expect(true), c.DeleteTags(ctx, "loads the script")); err != nil {
		return result{}, err
	}
	times := make([][]time.Duration, len(sizes))
	for round := range rounds {
		for place := range sizes {
			i, start := (round+place)%len(sizes), time.Now()
			if err := c.DeleteTags(ctx, tagOf(sizes[i], round)); err != nil {
				return result{}, err
			}
			times[i] = append(times[i], time.Since(start))
		}
	}
	rows := table{{"Entries with the tag", "Median time of `DeleteTags`"}}
	for i, size := range sizes {
		slices.Sort(times[i])
		rows = append(rows, []string{whole(size), digits(times[i][rounds/2].Seconds()*1e6) + " µs"})
	}
	return result{table: rows}, expect(false)
}
