package corral

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/store"
)

// Transaction runs fn, which begins and ends a database transaction, and returns fn's
// error and no other. Wrap your own transaction helper in it, and go on calling
// [Cache.Delete] wherever you change a row. Under the context that fn is given:
//
//   - Delete and [Cache.Expire] take effect at once, and again when fn ends in any way.
//     [Set] and [Refresh] act as Delete, since the change may be rolled back.
//   - [Cache.DeletePrefix] runs at the end of the outermost transaction, which waits
//     for it until ctx ends. It then goes on, and its entries are served meanwhile.
//   - Reads act as under [Bypass], but without the origin's limits (and see
//     [WithTransactionHits]). [Warm] and [KeepFresh] return an error.
//
// So put the database's transaction in that context, and have every fetch query it when
// it is there. The transaction then sees its own writes, and nobody else does. A fetch
// that asks the pool needs a second connection, and enough of those deadlock the pool.
//
// Until fn ends, and for about a second more, other readers of those keys are served
// as usual, but a value lasts at most 1 s. So if the process dies after the commit,
// they have the new row within about 1 s. That costs Redis a script for each key, again
// and again until fn ends, so delete the keys of a bulk change after Transaction returns.
//
// If ctx has a deadline, the transaction's other writes, the last ones included, together
// wait for at most a third of the time that it began with, and never for over half of what
// is left. After that, or once ctx has ended, they go on in the background.
//
// A write that fails, or is not waited for, returns an error to fn, which may roll back or
// go on. One that fails at the end is logged, counted and tried again: a caller who was
// told of it would repeat a committed transaction. Let transactions end before
// [Cache.Close], after which their last writes are only logged and counted as dropped.
//
// Transactions nest, and hold for every Cache that is used under fn's context. Once
// fn has ended, that context is like the one that Transaction was given.
func (c *Cache) Transaction(ctx context.Context, fn func(context.Context) error) error {
	switch {
	case ctx == nil:
		return errNilContext
	case fn == nil:
		return errors.New("corral: the transaction's function is nil")
	}
	s := scopeOf(ctx)
	deadline, _ := ctx.Deadline()
	t := &transaction{outer: s.transaction}
	t.shares[forWrites] = budget.NewShare(deadline, 3)
	t.shares[forHits] = budget.NewShare(deadline, 6)
	defer t.wait(forWrites, func(until time.Time) { t.end(ctx, until) })
	return fn(withScope(ctx, scope{bypass: s.bypass, transaction: t}))
}

var errInTransaction = errors.New("corral: values cannot be stored in a Transaction, which may be rolled back")

// A transaction is the writes that are to follow a function's end, and its time for Redis.
// What happens in one counts for every open one around it too, since it may be only a savepoint.
type transaction struct {
	outer  *transaction
	shares [2]*budget.Share
	ended  atomic.Bool

	mu     sync.Mutex
	writes map[*Cache]*lastWrites
}

// The shares of a transaction's time. Reads have their own, so that they cannot cost a write its mark.
const (
	forWrites = iota
	forHits
)

type lastWrites struct {
	keys     map[string]store.Action
	prefixes map[string]struct{}
}

func inTransaction(ctx context.Context) bool { return scopeOf(ctx).transaction.open() }

// open reports whether t, which may be nil, or one around it has yet to end.
func (t *transaction) open() bool { return t != nil && (!t.ended.Load() || t.outer.open()) }

// eachOpen calls visit, with its lock held, for each that has yet to end of t and those around it.
func (t *transaction) eachOpen(visit func(*transaction)) {
	for ; t != nil; t = t.outer {
		t.mu.Lock()
		if !t.ended.Load() {
			visit(t)
		}
		t.mu.Unlock()
	}
}

// wait has do wait for Redis, and tells it when to give up. The zero Time is "never".
func (t *transaction) wait(share int, do func(until time.Time)) {
	var until time.Time
	for ; t != nil; t = t.outer {
		if !t.ended.Load() {
			until = budget.Earliest(until, t.shares[share].Begin())
			defer t.shares[share].End()
		}
	}
	do(until)
}

// add has note change the writes of each open transaction, and reports false if there is none.
func (t *transaction) add(c *Cache, note func(*lastWrites)) (added bool) {
	t.eachOpen(func(t *transaction) {
		if t.writes == nil {
			t.writes = map[*Cache]*lastWrites{}
		}
		if t.writes[c] == nil {
			t.writes[c] = &lastWrites{map[string]store.Action{}, map[string]struct{}{}}
		}
		note(t.writes[c])
		added = true
	})
	return added
}

// addKeys has action repeated on keys at the end, and their marks renewed until then.
func (t *transaction) addKeys(c *Cache, keys []string, action store.Action) bool {
	return t.add(c, func(w *lastWrites) {
		for _, key := range keys {
			key = strings.Clone(key)
			earlier, held := w.keys[key]
			if !held {
				c.marks.hold(c, key)
			}
			if !held || earlier != store.Remove {
				w.keys[key] = action
			}
		}
	})
}

func (t *transaction) addPrefix(c *Cache, prefix string) bool {
	return t.add(c, func(w *lastWrites) { w.prefixes[strings.Clone(prefix)] = struct{}{} })
}

// end makes the last writes, and waits for them for as long as ctx and until allow.
func (t *transaction) end(ctx context.Context, until time.Time) {
	t.mu.Lock()
	t.ended.Store(true)
	writes := t.writes
	t.writes = nil
	t.mu.Unlock()
	again := t.outer.open()
	for c, w := range writes {
		byAction := map[store.Action][]string{}
		for key, action := range w.keys {
			byAction[action] = append(byAction[action], key)
		}
		for action, keys := range byAction {
			err := c.invalidateNow(ctx, until, keys, store.Invalidation{Action: action})
			if errors.Is(err, ErrClosed) && !again { // any other failure is reported, and made up for
				c.report.lastWritesDropped(len(keys))
			}
			c.marks.release(keys)
		}
		if len(w.prefixes) > 0 && !again {
			c.deletePrefixesLast(ctx, slices.Sorted(maps.Keys(w.prefixes)))
		}
	}
}

const (
	prefixTries      = 12 // which take about three minutes
	maxPrefixRetries = 1024
)

// deletePrefixesLast deletes prefixes for a caller who is not told of a failure. Close waits for the
// first try. So does the caller, for as long as ctx allows, because no mark protects readers meanwhile.
func (c *Cache) deletePrefixesLast(ctx context.Context, prefixes []string) {
	tried, own := make(chan struct{}), c.goroutines.Context()
	try := func(ctx context.Context) {
		prefixes = slices.DeleteFunc(prefixes, func(prefix string) bool { return c.deletePrefixNow(ctx, prefix) == nil })
	}
	started := c.goroutines.Go(func() {
		try(context.Background())
		close(tried)
		defer c.prefixRetries.Add(-1)
		room := c.prefixRetries.Add(1) <= maxPrefixRetries
		for n := 1; len(prefixes) > 0 && room && n < prefixTries && c.goroutines.Sleep(own, lease.Backoff(n, rand.Float64())); n++ {
			try(own)
		}
		c.report.lastWritesDropped(len(prefixes))
	})
	if !started {
		c.report.lastWritesDropped(len(prefixes))
		return
	}
	if c.redis == nil {
		ctx = own // in memory there is nothing slow to wait for
	}
	select {
	case <-tried:
	case <-ctx.Done():
	}
}

func (r *reporter) lastWritesDropped(n int) {
	if n > 0 {
		r.faultN(context.Background(), faultDropped, "", errors.New("a Transaction's last writes were given up"), n)
	}
}
