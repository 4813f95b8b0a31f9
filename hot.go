package corral

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
)

// WithHotRefresh refreshes the keys that the fleet reads at least this often, in
// the last sixth of their TTL, even if no read comes just then. Keys that one batch
// call read are refreshed together.
//
// A key leaves the schedule when it cools or is deleted. Until then the Cache keeps
// its fetch function and its context's values, for at most 4,096 keys. The option
// moves other refreshes to the background too, so read [WithInlineRefresh] first.
// A closure under a pooled context (see [GetOrFetch]) is never scheduled.
func WithHotRefresh(readsPerMinute int) EntryOption {
	return func(s settings) settings { s.hotRate = readsPerMinute; return s }
}

const maxHotKeys = 4096

// hotCheck is how often a scheduled key's rate is checked: long enough for the
// other instances' reads of a new one to have been counted.
func (c *Cache) hotCheck() time.Duration { return c.rates.meter.Delay() + time.Second }

// hotLook is how often a scheduled key that is not due is read, in case it has been
// deleted or replaced. A large fleet as a whole does that about twice a second.
func (c *Cache) hotLook() time.Duration {
	return 5 * time.Second * time.Duration(max(c.rates.meter.Instances()/10, 1))
}

// hotKeys is the schedule of WithHotRefresh.
type hotKeys struct {
	mu      sync.RWMutex
	batches map[string]*hotBatch // by key
	closed  bool

	mismatched sync.Map // the types that warnOfMismatch has named; bounded by the program's
}

// A hotBatch is the keys that one call put on the schedule.
type hotBatch struct {
	ids   map[string]any // by key
	timer *time.Timer
}

// wantsSchedule reports whether the key that r read should be put on the schedule.
func (k *call[T]) wantsSchedule(r *reading[T]) bool {
	if k.hotRate == 0 || r.entry.Expiry == 0 || r.freshness < lease.Fallback {
		return false
	}
	h := &k.c.hot
	h.mu.RLock()
	scheduled, n := h.batches[r.key] != nil, len(h.batches)
	h.mu.RUnlock()
	// Spare room goes to any key: it may be hot across the fleet without that
	// showing yet, and this may be its last read here.
	return !scheduled && n < maxHotKeys && (n < maxHotKeys/2 || k.isHot(r.key))
}

func (k *call[T]) isHot(key string) bool { return k.c.rates.meter.PerMinute(key) >= k.hotRate }

// schedule has those of rs that want it refreshed for as long as they are hot.
func (o *origin[T]) schedule(ctx context.Context, caller lease.Call, b budget.Budget, rs []*reading[T]) {
	caller.Parent, caller.Done = nil, nil
	for some := range slices.Chunk(rs, cmp.Or(o.maxBatch, len(rs))) {
		h, batch, first := &o.c.hot, &hotBatch{ids: map[string]any{}}, o.c.hotLook()
		for _, r := range untilDone(ctx, some) {
			if o.wantsSchedule(r) && h.add(batch, r.key, o.cloneID(r.id)) {
				first = min(first, max(scheduledAt(&r.entry).Sub(o.c.clock.Now()), lease.BusyPause))
			}
		}
		lookAt := time.Now().Add(first)
		h.repeat(batch, min(first, o.c.hotCheck()), o.c, func(ids map[string]any) (time.Duration, []string) {
			rs, dropped := o.stillHot(&caller, ids)
			if time.Until(lookAt) <= 0 {
				pause, gone := o.refreshHot(caller, &b, rs)
				lookAt, dropped = time.Now().Add(pause), append(dropped, gone...)
			}
			return min(time.Until(lookAt), o.c.hotCheck()), dropped
		})
		if ctx.Err() != nil {
			return
		}
	}
}

// stillHot parts a batch into the keys that stay on the schedule and those that leave it.
func (o *origin[T]) stillHot(caller *lease.Call, ids map[string]any) (rs []*reading[T], dropped []string) {
	lost := lease.Lost(caller) != nil // then the next reader's context takes its place
	for _, key := range slices.Sorted(maps.Keys(ids)) {
		if !lost && o.isHot(key) {
			rs = append(rs, &reading[T]{key: key, id: ids[key]})
		} else {
			dropped = append(dropped, key)
		}
	}
	return rs, dropped
}

// refreshHot refreshes those of rs that are due. It returns when to look
// again, and the keys to take off the schedule.
func (o *origin[T]) refreshHot(caller lease.Call, b *budget.Budget, rs []*reading[T]) (pause time.Duration, dropped []string) {
	ctx := o.c.goroutines.Context()
	o.look(ctx, rs)

	// Jitter has spread the keys' expiries. When one is due, those past half of their
	// TTL go with it, or the batch would come apart into a query for each key.
	var ripe []*reading[T]
	pause = o.c.hotLook()
	for _, r := range rs {
		switch e := &r.entry; {
		case r.readErr != nil:
			pause = min(pause, lease.BusyPause)
		case r.freshness < lease.Fallback:
			dropped = append(dropped, r.key)
		default:
			until := o.untilScheduled(r)
			pause = min(pause, until)
			if until <= 0 || e.Expiry != 0 && r.at-e.Written >= e.Expiry-r.at && !e.Leased(r.at) {
				ripe = append(ripe, r)
			}
		}
	}
	if pause > 0 {
		return pause, dropped
	}
	caller.WantedUntil = o.wantedUntil(ripe, b)
	_, _ = o.run(ctx, caller, ripe, flight.Hot) // failures are reported, and leave a back-off in the entry
	return lease.BusyPause, dropped
}

// add puts key on the schedule as part of batch, if it is not there and there is room.
func (h *hotKeys) add(batch *hotBatch, key string, id any) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed || h.batches[key] != nil || len(h.batches) >= maxHotKeys {
		return false
	}
	if h.batches == nil {
		h.batches = map[string]*hotBatch{}
	}
	key = strings.Clone(key)
	h.batches[key], batch.ids[key] = batch, id
	return true
}

// repeat calls refresh after first, and then whenever it asks to be, until batch is empty.
func (h *hotKeys) repeat(batch *hotBatch, first time.Duration, c *Cache, refresh func(ids map[string]any) (time.Duration, []string)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(batch.ids) == 0 {
		return
	}
	batch.timer = time.AfterFunc(first, func() {
		c.goroutines.Go(func() {
			h.mu.RLock()
			ids := maps.Clone(batch.ids)
			h.mu.RUnlock()
			pause, dropped := refresh(ids)

			h.mu.Lock()
			defer h.mu.Unlock()
			for _, key := range dropped {
				if h.batches[key] == batch {
					h.dropLocked(key)
				}
			}
			if len(batch.ids) > 0 {
				batch.timer.Reset(pause)
			}
		})
	})
}

func (h *hotKeys) dropLocked(key string) {
	if batch := h.batches[key]; batch != nil {
		delete(h.batches, key)
		if delete(batch.ids, key); len(batch.ids) == 0 && batch.timer != nil {
			batch.timer.Stop()
		}
	}
}

func (h *hotKeys) drop(keys []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, key := range keys {
		h.dropLocked(key)
	}
}

func (h *hotKeys) dropPrefix(prefix string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for key := range h.batches {
		if strings.HasPrefix(key, prefix) {
			h.dropLocked(key)
		}
	}
}

func (h *hotKeys) close() {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	h.dropPrefix("")
}
