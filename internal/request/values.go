package request

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// maxAnswers bounds what a fetch's own lookups add to its values.
const maxAnswers = 1024

// ErrReturned says that a call under a pooled context has returned.
var ErrReturned = errors.New("the request's context has been given back")

// values is a context that has another's values, as [Keep] describes.
type values struct {
	Kept
	pooled   bool            // it has no values once its call has ended
	shown    bool            // see Show
	outer    *values         // of the fetch that the call was made in
	unknown  context.Context // the lender's first ancestor of an unknown type, if it has one
	asked    *askedKeys      // of that type
	routed   context.Context // the ancestor to which a router added its parameters, if one was found
	routeKey any

	mu      sync.Mutex      // held while lender is in use, so that end waits for that
	lender  context.Context // nil once it must not be touched
	answers []answer
	ended   bool
	lost    error
}

// valuesKey finds the nearest values behind any wrapper.
type valuesKey struct{}

// Show lends ctx, until end, to somebody who makes a context for other work from
// it. That work does not depend on the request, so its context is never [Lost].
func Show(ctx context.Context) (shown context.Context, end func()) {
	v := &values{lender: ctx, pooled: true, shown: true}
	return v, v.end
}

// Lost returns why work done under ctx, which derives from one that [Keep] returned,
// cannot be trusted to have seen only its own request's values. Otherwise it returns nil.
func Lost(ctx context.Context) error {
	for v, _ := ctx.Value(valuesKey{}).(*values); v != nil; v = v.outer {
		if err := v.checkTaken(); err != nil {
			return err
		}
	}
	return nil
}

func (v *values) checkTaken() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, a := range v.answers {
		if a.taken && a.lent && v.over() {
			v.lose(a.value)
		}
	}
	return v.lost
}

// over reports whether the request may have ended. Under http.TimeoutHandler,
// the router is done with it once its context has ended, though the call goes on.
func (v *values) over() bool { return v.ended || v.lender.Err() != nil }

// lose notes that the work needed reused, when the request may have been over.
func (v *values) lose(reused any) {
	v.lost = fmt.Errorf("the fetch outlived its call, and a %T in its context may have been reused; its result was dropped", reused)
}

func (v *values) end() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ended = true; v.pooled {
		v.lender, v.answers, v.lost = nil, nil, ErrReturned
	}
}

func (v *values) Value(key any) any {
	if key == (valuesKey{}) && !v.shown {
		return v
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	a := v.find(key)
	switch {
	case v.lender == nil:
		return nil
	case v.pooled, v.asked == nil && a == nil:
		return v.lender.Value(key)
	case a == nil && v.ended:
		v.asked.add(key)
		v.lose(v.unknown)
		return nil
	case a == nil, v.asked != nil && !v.ended && !a.route: // an unknown type's answers may change
		a = v.ask(key, a)
	}
	if a.route && a.lent {
		askedRoutes.add(key)
		v.copyRoute(a)
	}
	if a.lent && v.over() {
		v.lose(a.value)
		return nil
	}
	a.taken = true
	return a.value
}

// ask gets an answer from a lender of an unknown type, in place of old, which may be nil.
func (v *values) ask(key any, old *answer) *answer {
	v.asked.add(key)
	a := answer{key: key, value: v.lender.Value(key)}
	v.keep(&a)
	switch {
	case old != nil:
		*old = a
		return old
	case isComparable(key) && len(v.answers) < maxAnswers:
		v.answers = append(v.answers, a)
		return &v.answers[len(v.answers)-1]
	}
	return &a
}

// tryValue reports false if ctx panics, as it may once it is reset, or for a key that only other requests have.
func tryValue(ctx context.Context, key any) (value any, ok bool) {
	defer func() { _ = recover() }()
	return ctx.Value(key), true
}

func (v *values) find(key any) *answer {
	for i := range v.answers {
		if v.answers[i].key == key {
			return &v.answers[i]
		}
	}
	return nil
}

func (*values) Deadline() (time.Time, bool) { return time.Time{}, false }

func (*values) Done() <-chan struct{} { return nil }

func (*values) Err() error { return nil }
