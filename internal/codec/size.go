package codec

import (
	"reflect"

	"github.com/corralcache/corral/internal/entry"
)

// heapPerByte is about how much heap a value takes for each byte of its encoding:
// from 1 for a text to 10 for a map of small numbers.
const heapPerByte = 3

// Size estimates the heap that v takes, which came from decoding e. It looks into
// v only if the codec's library made all of it. What the program's own code has
// made may point to anything, and other goroutines may be changing that.
func (c Of[T]) Size(v *T, e *entry.Entry) int {
	switch p := c.plan; {
	case p.view.Size != nil:
		return p.view.Size(c.elem(v).Interface())
	case p.copies:
		return behind(reflect.ValueOf(c.Pointer(v)))
	}
	return int(pointee(c.Type.typ).Size()) + heapPerByte*c.writerOf(e).encodedLen(e)
}

// encodedLen is the length of e's payload before any compression.
func (c Of[T]) encodedLen(e *entry.Entry) int {
	payload := readOnly(e.Payload)
	for w, ok := c.custom.(Wrapper); ok; w, ok = w.Inner().(Wrapper) {
		payload, _ = w.Unwrap(payload) // it has been decoded, so this works
	}
	return len(payload)
}

// behind returns the bytes that v refers to, not counting v itself. v is a tree.
func behind(v reflect.Value) (n int) {
	switch kind := v.Kind(); {
	case kind == reflect.String:
		return (v.Len() + 7) &^ 7
	case kind == reflect.Struct:
		for i := range v.NumField() {
			n += behind(v.Field(i))
		}
	case kind == reflect.Array:
		return behindElements(v)
	case kind <= reflect.Complex128, !v.CanInterface(), v.IsZero():
		// What an unexported field refers to is not the value's, like the zone of a time.
	case kind == reflect.Pointer, kind == reflect.Interface:
		return int(v.Elem().Type().Size()) + behind(v.Elem())
	case kind == reflect.Slice:
		return v.Cap()*int(v.Type().Elem().Size()) + behindElements(v)
	case kind == reflect.Map:
		n = MapSize(v.Len(), int(v.Type().Key().Size()+v.Type().Elem().Size()))
		for it := v.MapRange(); it.Next(); {
			n += behind(it.Key()) + behind(it.Value())
		}
	}
	return n
}

func behindElements(v reflect.Value) (n int) {
	if v.Type().Elem().Kind() <= reflect.Complex128 {
		return 0 // numbers refer to nothing
	}
	for i := range v.Len() {
		n += behind(v.Index(i))
	}
	return n
}

// MapSize estimates the heap of a map of n pairs. It has at least 8 slots, and up
// to twice as many as it uses.
func MapSize(n, pairSize int) int { return 48 + max(8, 2*n)*(pairSize+1) }
