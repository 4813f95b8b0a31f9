package local

import (
	"reflect"
	"time"
)

// sizeOf estimates the heap that v refers to.
func sizeOf(v any) int {
	if v == nil {
		return 0
	}
	return sizer{}.behind(reflect.ValueOf(v))
}

// A sizer remembers the pointers it has followed, so that cycles end.
type sizer map[uintptr]bool

// behind returns the bytes that v refers to, not counting v itself.
func (seen sizer) behind(v reflect.Value) (n int) {
	switch v.Kind() {
	case reflect.String:
		return (v.Len() + 7) &^ 7
	case reflect.Interface:
		if !v.IsNil() {
			return int(v.Elem().Type().Size()) + seen.behind(v.Elem())
		}
	case reflect.Pointer:
		if seen.first(v) && v.Type() != reflect.TypeFor[*time.Location]() {
			return int(v.Type().Elem().Size()) + seen.behind(v.Elem())
		}
	case reflect.Struct:
		for i := range v.NumField() {
			n += seen.behind(v.Field(i))
		}
	case reflect.Slice:
		if seen.first(v) {
			return v.Cap()*int(v.Type().Elem().Size()) + seen.elements(v)
		}
	case reflect.Array:
		return seen.elements(v)
	case reflect.Map:
		if seen.first(v) {
			// A map has at least 8 slots, and up to twice as many as it uses.
			n = 48 + max(8, 2*v.Len())*int(v.Type().Key().Size()+v.Type().Elem().Size()+1)
			for it := v.MapRange(); it.Next(); {
				n += seen.behind(it.Key()) + seen.behind(it.Value())
			}
		}
	}
	return n
}

func (seen sizer) elements(v reflect.Value) (n int) {
	if v.Type().Elem().Kind() <= reflect.Complex128 {
		return 0 // numbers refer to nothing
	}
	for i := range v.Len() {
		n += seen.behind(v.Index(i))
	}
	return n
}

func (seen sizer) first(v reflect.Value) bool {
	if v.IsNil() || seen[v.Pointer()] {
		return false
	}
	seen[v.Pointer()] = true
	return true
}
