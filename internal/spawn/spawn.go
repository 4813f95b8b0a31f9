// Package spawn gives goroutines an owner. Once a Group's Close has returned,
// all that it started have ended, and it starts no more.
package spawn

import (
	"context"
	"sync"
	"time"
)

// A Group is the goroutines of one owner.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.RWMutex // orders Add before Close's wait
	running sync.WaitGroup
}

// NewGroup returns an open Group, whose context has parent's values.
func NewGroup(parent context.Context) *Group {
	g := &Group{}
	g.ctx, g.cancel = context.WithCancel(parent)
	return g
}

// Context returns a context that ends when Close is called.
func (g *Group) Context() context.Context { return g.ctx }

// Closed reports whether Close has been called.
func (g *Group) Closed() bool { return g.ctx.Err() != nil }

// Go runs f on a new goroutine, and reports false if the Group is closed.
func (g *Group) Go(f func()) bool {
	if !g.Add() {
		return false
	}
	go func() {
		defer g.Done()
		f()
	}()
	return true
}

// Add is Go for work that may move from one goroutine to another. If it reports
// true, Close waits for one call of Done.
func (g *Group) Add() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.Closed() {
		return false
	}
	g.running.Add(1)
	return true
}

// Done ends the work that Add began.
func (g *Group) Done() { g.running.Done() }

// Sleep waits for d, and reports false if ctx ends or the Group closes first.
func (g *Group) Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		case <-g.ctx.Done():
		}
	}
	return ctx.Err() == nil && !g.Closed()
}

// Close ends the Group's context and waits for its goroutines.
func (g *Group) Close() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.running.Wait()
}

// Signal wakes the goroutine that receives from ch, which has room for one. It never blocks.
func Signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// After is time.After, but starts no timer that is due already. In a synctest
// bubble, such timers can crash the race detector (golang/go#78156).
func After(d time.Duration) <-chan time.Time {
	if d > 0 {
		return time.After(d)
	}
	due := make(chan time.Time, 1)
	due <- time.Now()
	return due
}
