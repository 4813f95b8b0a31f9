package flight

import "sync/atomic"

// An event happens once. Its channel is made only for somebody who has to wait, which
// in a large batch is nobody for all but one key.
type event struct{ ch atomic.Pointer[chan struct{}] }

var past = func() *chan struct{} {
	ch := make(chan struct{})
	close(ch)
	return &ch
}()

func (e *event) happen() {
	if ch := e.ch.Swap(past); ch != nil && ch != past {
		close(*ch)
	}
}

func (e *event) happened() bool { return e.ch.Load() == past }

// channel returns one that is closed when e has happened.
func (e *event) channel() <-chan struct{} {
	if e.ch.Load() == nil {
		e.ch.CompareAndSwap(nil, new(make(chan struct{})))
	}
	return *e.ch.Load()
}
