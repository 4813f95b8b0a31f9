package codec

import (
	"cmp"
	"math/bits"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/corralcache/corral/internal/entry"
)

// A Loss is a part of a type that does not come back from its codec. It holds
// nothing of any value, so all of it may be logged.
type Loss struct {
	Type   string
	Path   string // as in Lines[].Note, where [] is any element of a slice or map
	Remedy string
}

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
// sample of its type. It returns the losses that it has not returned before.
func Audit[T any](a *Auditor, c Of[T], original *T, e *entry.Entry) []Loss {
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

func (c Of[T]) losses(original T, e *entry.Entry) (losses []Loss) {
	decoded, err := c.Decode(e)
	if err != nil {
		return nil // the error is reported by whoever decodes e next
	}
	comparison := newComparison(c.plan.view, c.custom, func(path, remedy string) {
		path = cmp.Or(strings.TrimPrefix(path, "."), "(the whole value)")
		losses = append(losses, Loss{c.Type.String(), path, remedy})
	})
	defer func() { _ = recover() }() // a marshaler's panic only ends the comparison
	a, b := c.elem(&original), c.elem(decoded)
	if comparison.wary && (b.Kind() == reflect.Pointer || b.Kind() == reflect.Map) && !b.IsNil() {
		// The whole value is its own if the codec makes a new one each time.
		if again, err := c.Decode(e); err != nil || c.elem(again).Pointer() == b.Pointer() {
			return nil
		}
		a, b, comparison.made = reflect.Indirect(a), reflect.Indirect(b), b.Pointer()
	}
	comparison.values("", a, b)
	return losses
}

// news returns those of losses that have not been reported yet.
func (r *record) news(losses []Loss) (news []Loss) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, loss := range losses {
		if !r.reported[loss.Path] && len(r.reported) < maxLosses {
			r.reported[loss.Path] = true
			news = append(news, loss)
		}
	}
	return news
}
