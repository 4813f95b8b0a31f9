package codec

import (
	"bytes"
	"reflect"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/corralcache/corral/internal/entry"
)

// The bounds on one Diff. What lies beyond them counts as equal.
const (
	maxDiffSteps = 1 << 22
	maxDiffDepth = 30_000
)

// Diff reports whether two entries that the codec [Of.Wrote] hold different values,
// and where, as in Lines[].Price. The path holds nothing of either value, and is
// empty for the value itself. What cannot be told, or decoded, is no difference.
func (c Of[T]) Diff(old, fresh *entry.Entry) (path string, differs bool) {
	if old.Payload == fresh.Payload && old.Codec == fresh.Codec {
		return "", false
	}
	defer func() { _ = recover() }()
	var v sides
	for i, e := range []*entry.Entry{old, fresh, old, fresh} {
		decoded, err := c.Decode(e)
		if err != nil {
			return "", false
		}
		v[i] = c.elem(decoded)
	}
	if diff := c.plan.view.Diff; diff != nil {
		path, differs = diff(v[0].Interface(), v[1].Interface())
	} else {
		d := differ{comparison: newComparison(c.plan.view, c.custom, nil), seen: map[[3]any]bool{}}
		d.steps = maxDiffSteps
		path, differs = d.diff(v, false)
	}
	return strings.TrimPrefix(path, "."), differs
}

// sides is one part of the old value and of the new, and then of a second decoding of
// each. What two decodings of a payload both point to is not the value's own, and
// what they disagree on has not come from the payload.
type sides [4]reflect.Value

func (v sides) each(part func(reflect.Value) reflect.Value) sides {
	return sides{part(v[0]), part(v[1]), part(v[2]), part(v[3])}
}

type differ struct {
	*comparison
	seen           map[[3]any]bool // bounded by the steps
	skipped, zones int             // how many parts it has not looked into, and times that differed only by zone
}

// diff finds the first difference. A hidden part is one that only the program's code can have stored.
func (d *differ) diff(v sides, hidden bool) (path string, differs bool) {
	if d.steps--; d.steps < 0 || d.depth > maxDiffDepth {
		return "", false
	}
	d.depth++
	defer func() { d.depth-- }()
	v = v.each(unboxed)
	a, b := v[0], v[1]
	if hidden || !a.IsValid() || !b.IsValid() || a.Type() != b.Type() || a.Type() == timeType || !d.view.Marshals(a.Type()) {
		return d.parts(v, hidden)
	}
	// A type that marshals itself may keep one value in several ways, and may write it
	// in several. So it has changed only if both its encoding and its parts have.
	encoded, skipped, zones := d.encoding(a), d.skipped, d.zones
	if encoded != nil && bytes.Equal(encoded, d.encoding(b)) {
		return "", false
	}
	if path, differs = d.parts(v, false); differs || encoded == nil || d.skipped == skipped || d.zones > zones {
		return path, differs
	}
	return "", d.encodesTo(addressable(a), encoded) && !d.encodesTo(addressable(b), encoded)
}

// encoding returns nil if the codec does not take v, which may be only a part of what it is for.
func (d *differ) encoding(v reflect.Value) []byte {
	defer func() { _ = recover() }()
	if data, err := d.codec.Marshal(addressable(v).Addr().Interface()); err == nil {
		return data
	}
	return nil
}

func (d *differ) parts(v sides, hidden bool) (path string, differs bool) {
	a, b := outlineOf(v[0], v[2], hidden), outlineOf(v[1], v[3], hidden)
	switch {
	case a != outlineOf(v[2], v[0], hidden) || b != outlineOf(v[3], v[1], hidden):
		return "", false
	case a.typ == timeType && a == b && !v[0].Convert(timeType).Equal(v[1].Convert(timeType)):
		d.zones++
		return "", false
	case a != b || a.content != nil:
		return "", a != b
	case synchronizes(a.typ), hidden && a.typ.Kind() == reflect.Pointer && isGuarded(a.typ.Elem()):
		d.skipped++ // other goroutines may be using it
		return "", false
	case a.typ.Kind() == reflect.Struct:
		return d.inFields(v.each(addressable), hidden)
	case a.typ.Kind() != reflect.Array:
		pair := [3]any{a, v[0].Pointer(), v[1].Pointer()}
		if d.seen[pair] {
			return "", false
		}
		d.seen[pair] = true
	}
	switch a.typ.Kind() {
	case reflect.Pointer:
		return d.diff(v.each(reflect.Value.Elem), hidden)
	case reflect.Map:
		for i := v[0].MapRange(); !differs && i.Next(); {
			elems := v.each(func(m reflect.Value) reflect.Value { return d.find(m, i.Key()) })
			if elems[2].IsValid() && !elems[1].IsValid() && !elems[3].IsValid() {
				return "", true
			}
			path, differs = d.diff(elems, hidden)
		}
	default:
		for i := 0; !differs && i < a.len; i++ {
			path, differs = d.diff(v.each(func(list reflect.Value) reflect.Value { return list.Index(i) }), hidden)
		}
	}
	return d.prefix("[]", path, differs)
}

func (d *differ) inFields(v sides, hidden bool) (path string, differs bool) {
	t := v[0].Type()
	for f := range t.Fields() {
		if isBookkeeping(t, f) && (isLock(f.Type) || !synchronizes(f.Type)) {
			continue
		}
		unexported := !f.IsExported() && !f.Anonymous
		path, differs = d.diff(v.each(func(s reflect.Value) reflect.Value { return field(s, f.Index[0]) }),
			hidden || unexported || f.Tag.Get(d.view.Tag) == "-")
		switch {
		case !differs:
		case unexported:
			return "", true
		case f.Anonymous:
			return path, true
		default:
			return d.prefix("."+f.Name, path, true)
		}
	}
	return "", false
}

// prefix puts step before the path of a difference, unless the path is long enough.
func (d *differ) prefix(step, path string, differs bool) (string, bool) {
	if !differs || d.depth > maxDepth {
		return "", differs
	}
	return step + path, true
}

// find is m[key], but a key that holds a time is found in any zone.
func (d *differ) find(m, key reflect.Value) reflect.Value {
	if elem := m.MapIndex(key); elem.IsValid() || unboxed(key).Kind() != reflect.Struct {
		return elem
	}
	for i := m.MapRange(); i.Next(); {
		if _, differs := d.diff(sides{key, i.Key(), key, i.Key()}, true); !differs {
			return i.Value()
		}
	}
	return reflect.Value{}
}

// An outline is what can be compared of a value without going into its parts.
type outline struct {
	typ     reflect.Type
	len     int
	content any // nil if it has parts to go into
}

// outlineOf returns the outline of v, whose second decoding is again.
func outlineOf(v, again reflect.Value, hidden bool) outline {
	if !v.IsValid() {
		return outline{content: false}
	}
	o, kind := outline{typ: v.Type()}, v.Kind()
	if isList(kind) {
		o.len = v.Len()
	}
	switch {
	case isInteger(v): // in an interface, its size may depend on who wrote it
		return outline{content: digits(v)}
	case kind <= reflect.Complex128 && !v.Equal(v): //nolint:gocritic // only a NaN differs from itself
		o.content = "NaN"
	case kind <= reflect.Complex128, kind == reflect.String:
		o.content = v.Interface()
	case kind == reflect.Struct && o.typ.ConvertibleTo(timeType):
		return outline{typ: timeType, content: v.Convert(timeType).Interface().(time.Time).UTC()}
	case kind == reflect.Struct, kind == reflect.Array:
	case kind == reflect.Slice && o.len == 0, kind == reflect.Map && v.IsNil():
		o.content = uintptr(0)
	case kind != reflect.Pointer && kind != reflect.Slice && kind != reflect.Map,
		again.Kind() == kind && v.Pointer() == again.Pointer(), v.IsNil():
		o.content = v.Pointer()
	case kind == reflect.Map:
		if o.len = v.Len(); o.len == 0 {
			o.content = uintptr(0)
		}
	case isBytes(o.typ):
		data := jsontext.Value(bytes.Clone(v.Bytes()))
		if hidden || marshalsJSON(o.typ) {
			_ = data.Format(jsontext.ReorderRawObjects(true)) // what is not JSON stays as it is
		}
		return outline{typ: o.typ, content: string(data)}
	}
	return o
}
