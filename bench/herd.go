package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	herdInstances = 8
	herdCallers   = 125
	herdFetch     = 100 * time.Millisecond
	herdsARound   = 3
	herdTarget    = 25 * time.Millisecond
)

type stampede struct {
	fetches int64
	lag     time.Duration // from the end of the first fetch to the last caller's return
}

func herd(ctx context.Context, b *bench) (section, error) {
	contenders := overRedis[product]()
	contenders[len(contenders)-1] = rueidisAside[product](true) // its waiters are woken through its local cache
	results, err := interleave(herdsARound*b.rounds, contenders, func(round, i int) (stampede, error) {
		return releaseHerd(ctx, b.redis.addr, contenders[i], fmt.Sprintf("herd%d:%d:", i, round))
	})
	if err != nil {
		return section{}, err
	}

	s := section{table: table{{"Contender", "Most fetches", "Last caller served after the fetch of " + herdFetch.String(), "In the worst herd"}}}
	for i, c := range contenders {
		_, _, fetches := spread(results[i], func(s stampede) int64 { return s.fetches })
		_, lag, worst := spread(results[i], func(s stampede) time.Duration { return s.lag })
		s.table = append(s.table, []string{c.name, strconv.FormatInt(fetches, 10), millis(lag), millis(worst)})
		if c.corral {
			s.verdicts = []verdict{
				{"Herd on a cold key: fetches", "1", strconv.FormatInt(fetches, 10), fetches == 1},
				{"Herd on a cold key: from the fetch's end to the last caller", "≤ " + millis(herdTarget), millis(lag), lag <= herdTarget},
			}
		}
	}
	return s, nil
}

func releaseHerd(ctx context.Context, addr string, c contender[product], prefix string) (s stampede, err error) {
	const cold = -1
	var fetched atomic.Pointer[time.Time]
	o := &origin[product]{shape: products}
	o.build = func(id int) product {
		if id == cold {
			time.Sleep(herdFetch)
			fetched.CompareAndSwap(nil, new(time.Now()))
		}
		return products.build(id)
	}

	fleet := make([]instance[product], herdInstances)
	for i := range fleet {
		if fleet[i], err = c.open(addr, o); err != nil {
			return s, err
		}
		defer func() { err = errors.Join(err, fleet[i].close()) }()
		// An instance in service has its connections open.
		if err := readEach(ctx, 16, 16*i, 16*(i+1), fleet[i], o, keysUnder(prefix)); err != nil {
			return s, err
		}
	}

	o.fetches.Store(0)
	served := make([]time.Time, herdInstances*herdCallers)
	var ready sync.WaitGroup
	ready.Add(len(served))
	err = together(ctx, len(served), time.Minute, func(ctx context.Context, caller int) error {
		ready.Done()
		ready.Wait()
		v, err := fleet[caller%herdInstances].get(ctx, prefix+"cold", cold)
		served[caller] = time.Now()
		if err == nil && v != products.build(cold) {
			err = errors.New("wrong value for the cold key")
		}
		return err
	})
	if err != nil {
		return s, err
	}
	return stampede{o.fetches.Load(), slices.MaxFunc(served, time.Time.Compare).Sub(*fetched.Load())}, nil
}
