package store

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/transport"
)

// writeOrder lines up one Store's writes of each key. Batches travel on several
// connections, so a write is sent only when the one before it has concluded.
// Deletes that follow each other are sent together, since their order changes nothing.
type writeOrder struct {
	detachedWrites atomic.Int32 // lets readers do without the lock
	running        sync.WaitGroup

	mu       sync.RWMutex
	serial   uint64
	last     map[string]*turn // the latest write of each key that has one under way
	detached map[string]*turn // the latest of those whose caller has left
	closed   bool
	closing  chan struct{} // for writes that are too long to wait for
}

// A turn is one write's place in the order.
type turn struct {
	keys    []string
	serial  uint64
	deletes bool
	after   []*turn
	ready   chan struct{} // closed when it may be sent
	done    chan struct{} // closed when it and all before it have concluded
	giveUp  time.Time     // when readers stop waiting for it, if it is detached

	doubtUntil   entry.Time        // it has landed, but another copy still may
	announcement *transport.Sequel // of its keys, if that can go with the write
}

// doubts notes that a copy of t's write may land for as long as d lasts. d may be nil.
func (t *turn) doubts(d *transport.Doubt) {
	if d != nil {
		t.doubtUntil = max(t.doubtUntil, d.Until)
	}
}

func (o *writeOrder) init() {
	o.last, o.detached, o.closing = map[string]*turn{}, map[string]*turn{}, make(chan struct{})
}

// next returns a serial that is above those of all the writes so far.
func (o *writeOrder) next() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.serial++
	return o.serial
}

// enter returns a turn for all of keys at once, so that no two writes wait for each other.
func (o *writeOrder) enter(keys []string, deletes bool) *turn {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.serial++
	t := &turn{keys: keys, serial: o.serial, deletes: deletes, ready: make(chan struct{}), done: make(chan struct{})}
	for _, key := range keys {
		if before := o.last[key]; before != nil && before != t {
			t.after = append(t.after, before)
		}
		o.last[key] = t
	}
	return t
}

// await returns when t may be sent.
func (t *turn) await() {
	for _, before := range t.after {
		if t.deletes && before.deletes {
			<-before.ready
		} else {
			<-before.done
		}
	}
	close(t.ready)
}

// leave ends a turn that has been awaited.
func (o *writeOrder) leave(t *turn) {
	for _, before := range t.after {
		<-before.done
	}
	t.after = nil
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, key := range t.keys {
		if o.last[key] == t {
			delete(o.last, key)
		}
		if o.detached[key] == t {
			delete(o.detached, key)
		}
	}
	if !t.giveUp.IsZero() {
		o.detachedWrites.Add(-1)
	}
	close(t.done)
}

// detach notes that t's caller is returning before it has concluded. For the
// next patience at most, reads of its keys wait for it.
func (o *writeOrder) detach(t *turn, patience time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	select {
	case <-t.done:
		return
	default:
	}
	t.giveUp = time.Now().Add(patience)
	o.detachedWrites.Add(1)
	for _, key := range t.keys {
		if other := o.detached[key]; other == nil || other.serial < t.serial {
			o.detached[key] = t
		}
	}
}

// awaitDetached waits for the detached writes of key, and reports whether they have concluded.
func (o *writeOrder) awaitDetached(ctx context.Context, key string) bool {
	if o.detachedWrites.Load() == 0 {
		return true
	}
	o.mu.RLock()
	t := o.detached[key]
	o.mu.RUnlock()
	if t == nil {
		return true
	}
	select {
	case <-t.done:
		return true
	case <-ctx.Done():
	case <-spawn.After(time.Until(t.giveUp)):
	}
	return false
}

// awaitPrefix waits for the writes that are under way of keys that start with prefix.
func (o *writeOrder) awaitPrefix(ctx context.Context, prefix string) error {
	var turns []*turn
	o.mu.RLock()
	for key, t := range o.last {
		if strings.HasPrefix(key, prefix) {
			turns = append(turns, t)
		}
	}
	o.mu.RUnlock()
	for _, t := range turns {
		select {
		case <-t.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// begin counts a write that close must wait for, unless it has been called.
func (o *writeOrder) begin() bool {
	o.mu.RLock()
	defer o.mu.RUnlock()
	if !o.closed {
		o.running.Add(1)
	}
	return !o.closed
}

func (o *writeOrder) close() {
	o.mu.Lock()
	if !o.closed {
		o.closed = true
		close(o.closing)
	}
	o.mu.Unlock()
	o.running.Wait()
}
