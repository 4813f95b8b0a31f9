package corral

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
)

// This file has what a call needs if it is too large for one fetch.

// WithMaxBatch gives a batch fetch at most n ids at a time. The default, and 0, is 500
// for a batch loader, and no limit for [GetOrFetchMany] and [Warm].
//
// A call with more ids makes up to 16 fetches at once, so fetch must be safe for
// concurrent use. It stops asking once a few dozen in a row have failed.
func WithMaxBatch(n int) EntryOption {
	return func(s settings) settings { s.maxBatch = n; return s }
}

// fetchesOfACall keeps one large call from being a stampede of its own.
const fetchesOfACall = 16

// loadAll is load for any number of readings. It passes each to settled, unless ctx ends first.
func (o *origin[T]) loadAll(ctx, soft context.Context, caller lease.Call, rs []*reading[T], settled func([]*reading[T])) {
	if o.maxBatch > 0 {
		rounds := (len(rs)-1)/o.maxBatch/fetchesOfACall + 1
		caller.Budget.Allow(time.Duration(rounds) * caller.Budget.Usual.Median())
	}
	rest, err := o.inFetches(ctx, rs, func(some []*reading[T]) error {
		o.load(ctx, soft, caller, some)
		settled(some)
		return originFailure(some)
	})
	for _, r := range untilDone(ctx, rest) {
		r.fetchErr = err
	}
	if ctx.Err() == nil {
		o.stillMissing(rest, false)
		settled(rest)
	}
}

// originFailure returns the error of the fetch of rs, if the origin gave no answer.
func originFailure[T any](rs []*reading[T]) error {
	r := rs[0]
	if _, permanent := errors.AsType[*permanentError](r.err); permanent || r.absent {
		return nil
	}
	return cmp.Or(r.fetchErr, r.err)
}

// inFetches calls do with as many of rs at a time as one fetch can take. It stops if ctx
// ends or do keeps failing, and returns the readings that are left and the last error.
func (o *origin[T]) inFetches(ctx context.Context, rs []*reading[T], do func([]*reading[T]) error) (rest []*reading[T], err error) {
	switch {
	case len(rs) == 0:
		return nil, nil
	case o.maxBatch == 0 || len(rs) <= o.maxBatch:
		return nil, do(rs)
	}
	var failures atomic.Int32 // in a row
	var successes atomic.Int64
	var last atomic.Pointer[error]
	var group errgroup.Group
	group.SetLimit(fetchesOfACall)
	shuffled := false
	for rest = rs; len(rest) > 0 && ctx.Err() == nil; {
		if before := successes.Load(); failures.Load() >= fetchesOfACall {
			_ = group.Wait() // a failure may just be quicker than a success
			if failures.Store(0); successes.Load() == before && shuffled {
				return rest, *last.Load()
			} else if successes.Load() == before { // bad ids may lie together
				rand.Shuffle(len(rest), func(i, j int) { rest[i], rest[j] = rest[j], rest[i] })
				shuffled = true
			}
		}
		some := rest[:min(o.maxBatch, len(rest))]
		rest = rest[len(some):]
		group.Go(func() error {
			if err := do(some); err != nil {
				last.Store(&err)
				failures.Add(1)
			} else {
				successes.Add(1)
				failures.Store(0)
			}
			return nil
		})
	}
	_ = group.Wait() // none fails
	return rest, ctx.Err()
}

// untilDone ranges over all, but leaves a long slice soon after ctx has ended.
func untilDone[E any](ctx context.Context, all []E) iter.Seq2[int, E] {
	return func(yield func(int, E) bool) {
		for i, e := range all {
			if i%flight.Stride == flight.Stride-1 && ctx.Err() != nil || !yield(i, e) {
				return
			}
		}
	}
}
