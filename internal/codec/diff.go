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
	var sides [4]reflect.Value
	for i, e := range []*entry.Entry{old, fresh, old, fresh} {
		decoded, err := c.Decode(e)
		if err != nil {
			return "", false
		}
		sides[i] = c.elem(decoded)
	}
	if diff := c.plan.view.Diff; diff != nil {
		path, differs = diff(sides[0].Interface(), sides[1].Interface())
		return strings.TrimPrefix(path, "."), differs
	}
	d := differ{walker: c.walker(maxDiffSteps, maxDiffDepth), seen: map[[3]any]bool{}}
	d.firstOnly = true
	d.walk(place{a: sides[0], b: sides[1], againA: sides[2], againB: sides[3], rule: d.values})
	if !d.done() {
		return "", false
	}
	return d.found[0], true
}

// A differ has the rules for where two decoded values differ.
type differ struct {
	walker
	seen           map[[3]any]bool // bounded by the steps
	skipped, zones int             // how many parts it has not looked into, and times that differed only by zone
}

// values is the rule for a place of any type.
func (d *differ) values(p place) {
	p = p.each(unboxed)
	p.sealed = p.sealed || p.depth > maxDepth
	a, b := p.a, p.b
	sameType := a.IsValid() && b.IsValid() && a.Type() == b.Type()
	if p.custom || !sameType || a.Type() == timeType || !d.view.Marshals(a.Type()) {
		d.contents(p)
		return
	}
	// A type that marshals itself may keep one value in several ways, and may write it
	// in several. So it has changed only if both its encoding and its parts have.
	encoded := d.encoding(a)
	if encoded != nil && bytes.Equal(encoded, d.encoding(b)) {
		return
	}
	skipped, zones := d.skipped, d.zones
	d.contents(p)
	undecided := !d.done() && d.skipped > skipped && d.zones == zones
	d.reportIf(p, undecided && encoded != nil && d.encodingsDiffer(p, encoded))
}

// encoding returns nil if the codec does not take v, which may be only a part of what it is for.
func (d *differ) encoding(v reflect.Value) []byte {
	defer func() { _ = recover() }()
	if data, err := d.marshal(v); err == nil {
		return data
	}
	return nil
}

func (d *differ) contents(p place) {
	a := outlineOf(p.a, p.againA, p.custom)
	b := outlineOf(p.b, p.againB, p.custom)
	switch {
	case a != outlineOf(p.againA, p.a, p.custom), b != outlineOf(p.againB, p.b, p.custom):
	case a.typ == timeType && a == b && !p.a.Convert(timeType).Equal(p.b.Convert(timeType)):
		d.zones++
	case a != b || a.content != nil:
		d.reportIf(p, a != b)
	case synchronizes(a.typ), p.custom && a.typ.Kind() == reflect.Pointer && isGuarded(a.typ.Elem()):
		d.skipped++ // other goroutines may be using it
	case a.typ.Kind() == reflect.Struct:
		d.structs(p)
	case a.typ.Kind() != reflect.Array && d.seenBefore([3]any{a, p.a.Pointer(), p.b.Pointer()}):
	case a.typ.Kind() == reflect.Pointer:
		d.walk(p.each(reflect.Value.Elem))
	default:
		find := func(m, key reflect.Value) reflect.Value { return d.find(m, key, p.depth) }
		for _, element := range d.elements(p, p.a, find) {
			if element.againA.IsValid() && !element.b.IsValid() && !element.againB.IsValid() {
				d.reportIf(p, true)
			} else {
				d.walk(element)
			}
		}
	}
}

func (d *differ) seenBefore(pair [3]any) bool {
	seen := d.seen[pair]
	d.seen[pair] = true
	return seen
}

func (d *differ) structs(p place) {
	for f, part := range p.fields {
		mayHoldData := synchronizes(f.Type) && !isLock(f.Type) // it is walked to be counted as skipped
		if d.done() || isBookkeeping(p.a.Type(), f) && !mayHoldData {
			continue
		}
		unexported := !f.IsExported() && !f.Anonymous
		if unexported || f.Anonymous {
			part.path = p.path
		}
		part.sealed = p.sealed || unexported
		part.custom = p.custom || unexported || f.Tag.Get(d.view.Tag) == "-"
		d.walk(part)
	}
}

// find is m[key], but a key that holds a time is found in any zone.
func (d *differ) find(m, key reflect.Value, depth int) reflect.Value {
	if elem := m.MapIndex(key); elem.IsValid() || unboxed(key).Kind() != reflect.Struct {
		return elem
	}
	for other, elem := range m.Seq2() {
		d.walk(place{a: key, b: other, againA: key, againB: other, rule: d.values, depth: depth, custom: true})
		if !d.done() {
			return elem
		}
		d.found = nil // another key is no difference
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
func outlineOf(v, again reflect.Value, custom bool) outline {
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
		if custom || marshalsJSON(o.typ) {
			_ = data.Format(jsontext.ReorderRawObjects(true)) // what is not JSON stays as it is
		}
		return outline{typ: o.typ, content: string(data)}
	}
	return o
}
