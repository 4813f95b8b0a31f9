package codec

import (
	"cmp"
	"math/bits"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/corralcache/corral/internal/entry"
)

// An Auditor remembers how many values of each type it has seen, and what it has
// reported. The zero value is ready to use.
type Auditor struct {
	types sync.Map // *Type to *record; bounded by the program's types
}

// maxLosses is how many paths are reported for one type.
const maxLosses = 64

type record struct {
	values atomic.Uint64

	mu       sync.Mutex
	reported map[string]bool
}

// Audit compares original with what e, its encoding, decodes to, if it is in the
// sample of its type. It returns the paths that are lost, and that it has not returned
// before. A path is like Lines[].Note, and holds nothing of any value, so it may be logged.
func Audit[T any](a *Auditor, c Of[T], original *T, e *entry.Entry) []string {
	if c.plan.view.Schema != nil || c.Type.raw && c.plan.view == jsonView {
		return nil // nothing can be lost
	}
	if len(e.Payload) > entry.MaxPayload {
		return nil // it is not stored
	}
	known, ok := a.types.Load(c.Type)
	if !ok {
		known, _ = a.types.LoadOrStore(c.Type, &record{reported: map[string]bool{}})
	}
	r := known.(*record)
	if !sampled(r.values.Add(1)) {
		return nil
	}
	return r.news(c.losses(*original, e))
}

// sampled picks the first 16 values, and then 8 each time that their number doubles.
func sampled(n uint64) bool { return bits.Len64(n)-bits.TrailingZeros64(n) <= 4 }

func (c Of[T]) losses(original T, e *entry.Entry) (paths []string) {
	decoded, err := c.Decode(e)
	if err != nil {
		return nil // the error is reported by whoever decodes e next
	}
	l := c.lossFinder()
	defer func() {
		_ = recover() // a marshaler's panic only ends the comparison
		paths = l.found
	}()
	p := place{a: c.elem(&original), b: c.elem(decoded), rule: l.values, custom: l.view == unknownView}
	refers := p.b.Kind() == reflect.Pointer || p.b.Kind() == reflect.Map
	if p.custom && refers && !p.b.IsNil() {
		// The whole value is its own if the codec makes a new one each time.
		l.made = p.b.Pointer()
		again, err := c.Decode(e)
		if err != nil || c.elem(again).Pointer() == l.made {
			return nil
		}
		p = p.each(reflect.Indirect)
	}
	l.walk(p)
	return l.found
}

// news returns those of paths that have not been reported yet.
func (r *record) news(paths []string) (news []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, path := range paths {
		if !r.reported[path] && len(r.reported) < maxLosses {
			r.reported[path] = true
			news = append(news, cmp.Or(path, "(the whole value)"))
		}
	}
	return news
}
