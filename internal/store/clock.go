package store

import (
	"context"
	"errors"
	"io"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

const clockRenewal = 10 * time.Second

// clock follows a shard's clock. The times in its entries are on that clock, so
// that instances agree about them whatever their own clocks say.
type clock struct {
	ahead    atomic.Int64 // of the Store's clock, in microseconds
	synced   atomic.Bool
	nextSync atomic.Int64

	clockMu sync.Mutex
	syncing *clockSync
}

// A clockSync is one reading of a shard's clock.
type clockSync struct {
	done chan struct{} // nil if it failed without being tried
	err  error
}

var shardDown, storeClosed = &clockSync{err: ErrOpen}, &clockSync{err: errClosed}

func (run *clockSync) wait(ctx context.Context) error {
	if run == nil {
		return nil
	}
	if run.done != nil {
		if err := await(ctx, run.done, 1); err != nil {
			return err
		}
	}
	return run.err
}

// offset returns how far the shard's clock is ahead of the Store's.
func (sh *shard) offset() entry.Time { return entry.Time(sh.ahead.Load()) }

// now returns the time on the shard's clock.
func (sh *shard) now() entry.Time { return sh.s.Now() + sh.offset() }

// prepare returns nil if the shard can be used at once, and otherwise what to
// wait for. It renews a clock that is known without making anybody wait.
func (sh *shard) prepare(key string) *clockSync {
	if sh.down.Load() {
		return shardDown
	}
	now := sh.s.Now()
	if sh.synced.Load() && int64(now) < sh.nextSync.Load() {
		return nil
	}
	sh.clockMu.Lock()
	defer sh.clockMu.Unlock()
	if sh.syncing == nil {
		run := &clockSync{done: make(chan struct{})}
		sh.nextSync.Store(int64(now.Add(clockRenewal)))
		if !sh.s.spawn(func() {
			run.err = sh.syncClock(key)
			sh.clockMu.Lock()
			sh.syncing = nil
			sh.clockMu.Unlock()
			close(run.done)
		}) {
			return storeClosed
		}
		sh.syncing = run
	}
	if sh.synced.Load() {
		return nil
	}
	return sh.syncing
}

func (sh *shard) syncClock(key string) error {
	sent := sh.s.Now()
	reply, err := sh.s.one(sh.s.ctx, sh.direct, &op{key: key, args: []any{"time"}})
	received := sh.s.Now()
	theirs, ok := parseTime(reply)
	switch {
	case ok:
		// Redis read its clock between sent and received. Move the offset no
		// further than that proves, so that a slow reply does not spoil it.
		sh.ahead.Store(int64(min(max(sh.offset(), theirs-received), theirs-sent)))
	case errors.Is(err, io.EOF): // how some proxies refuse a command
		sh.nextSync.Store(int64(received.Add(time.Second)))
	case unavailable(err):
		return err
	case forbidden(err):
		sh.s.refuse(Clock)
	}
	sh.synced.Store(true)
	return nil
}

func parseTime(reply any) (entry.Time, bool) {
	parts, _ := reply.([]any)
	if len(parts) != 2 {
		return 0, false
	}
	secText, _ := parts[0].(string)
	microText, _ := parts[1].(string)
	sec, secErr := strconv.ParseInt(secText, 10, 64)
	micro, microErr := strconv.ParseInt(microText, 10, 64)
	return entry.Time(sec*1e6 + micro), secErr == nil && microErr == nil
}
