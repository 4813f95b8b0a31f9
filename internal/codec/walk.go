package codec

import (
	"iter"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// maxDepth is how deep a path goes.
const maxDepth = 100

// A place is the same part of two values, a and b.
type place struct {
	a, b reflect.Value
	// The same part of a second decoding of each, if there is one. What two decodings of a payload
	// both point to is not the value's own, and what they disagree on has not come from the payload.
	againA, againB reflect.Value

	rule   func(place) // judges the place, and walks those of its parts that are safe to read
	path   string
	depth  int
	sealed bool // its parts are reported under its own path
	custom bool // only the program's code can have made it, so it may lead to anything
}

// each applies part to all the sides that p has.
func (p place) each(part func(reflect.Value) reflect.Value) place {
	for _, side := range []*reflect.Value{&p.a, &p.b, &p.againA, &p.againB} {
		if side.IsValid() {
			*side = part(*side)
		}
	}
	return p
}

// named adds step to p's path.
func (p place) named(step string) place {
	if !p.sealed {
		p.path += step
	}
	return p
}

// fields yields the fields of the structs at p, which can be used even if they are unexported.
func (p place) fields(yield func(reflect.StructField, place) bool) {
	p = p.each(addressable)
	for f := range p.a.Type().Fields() {
		part := p.each(func(v reflect.Value) reflect.Value {
			return reflect.NewAt(f.Type, v.Field(f.Index[0]).Addr().UnsafePointer()).Elem()
		})
		if !yield(f, part.named("."+f.Name)) {
			return
		}
	}
}

// A walker goes through two values together, within bounds, and collects the
// paths at which a rule finds that they differ.
type walker struct {
	view  *View
	codec Custom

	steps      int // that are left
	depthLimit int
	firstOnly  bool // one path is enough
	found      []string
}

// walker returns a walker for c's values. It encodes their parts without compression.
func (c Of[T]) walker(steps, depthLimit int) walker {
	codec := c.custom
	for w, ok := codec.(Wrapper); ok; w, ok = codec.(Wrapper) {
		codec = w.Inner()
	}
	if codec == nil {
		codec = Default{}
	}
	return walker{view: c.plan.view, codec: codec, steps: steps, depthLimit: depthLimit}
}

func (w *walker) walk(p place) {
	w.steps--
	if w.steps >= 0 && p.depth <= w.depthLimit {
		p.depth++
		p.rule(p)
	}
}

func (w *walker) reportIf(p place, differs bool) {
	if differs {
		w.found = append(w.found, strings.TrimPrefix(p.path, "."))
	}
}

func (w *walker) done() bool {
	if w.firstOnly {
		return len(w.found) > 0
	}
	return w.steps <= 0
}

// elements yields the elements of the lists or maps at p, for each index or key that
// one side, from, has. A map in which find does not find the key has the zero Value.
func (w *walker) elements(p place, from reflect.Value, find func(m, key reflect.Value) reflect.Value) iter.Seq2[reflect.Value, place] {
	return func(yield func(reflect.Value, place) bool) {
		if !w.firstOnly { // a long list must leave some steps for the fields after it
			reserved := w.steps / 4
			w.steps -= reserved
			defer func() { w.steps = max(w.steps, 0) + reserved }()
		}
		for key := range from.Seq() {
			element := func(v reflect.Value) reflect.Value {
				if v.Kind() == reflect.Map {
					return find(v, key)
				}
				return v.Index(int(key.Int()))
			}
			if w.done() || !yield(key, p.each(element).named("[]")) {
				return
			}
		}
	}
}

func (w *walker) marshal(v reflect.Value) ([]byte, error) {
	return w.codec.Marshal(addressable(v).Addr().Interface())
}

// encodingsDiffer reports whether a is encoded as data again, and b is not. The
// bytes may be in any order, as the members of a set are.
func (w *walker) encodingsDiffer(p place, data []byte) bool {
	matches := func(v reflect.Value) bool {
		encoded, _ := w.marshal(v)
		return byteCounts(encoded) == byteCounts(data)
	}
	return matches(p.a) && !matches(p.b)
}

func byteCounts(data []byte) (counts [256]int) {
	for _, b := range data {
		counts[b]++
	}
	return counts
}

func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	return reflect.ValueOf(Addressed(v.Interface())).Elem()
}

func unboxed(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Interface {
		return v.Elem()
	}
	return v
}

func isList(k reflect.Kind) bool { return k == reflect.Slice || k == reflect.Array }

func isInteger(v reflect.Value) bool { return v.CanInt() || v.CanUint() }

func digits(integer reflect.Value) string {
	if integer.CanInt() {
		return strconv.FormatInt(integer.Int(), 10)
	}
	return strconv.FormatUint(integer.Uint(), 10)
}

// isBookkeeping reports whether f, a field of t, is no part of the value's data.
func isBookkeeping(t reflect.Type, f reflect.StructField) bool {
	if f.Name == "_" || isLock(f.Type) {
		return true
	}
	if !f.IsExported() && synchronizes(f.Type) {
		return true // it is there to be changed by other goroutines, so reading it would be a race
	}
	internal := strings.HasPrefix(f.Name, "XXX_") || !f.IsExported() && f.Tag.Get("protobuf")+f.Tag.Get("protobuf_oneof") == ""
	return internal && isProtobuf(t)
}

func synchronizes(t reflect.Type) bool { return t.PkgPath() == "sync" || t.PkgPath() == "sync/atomic" }

// isGuarded reports whether t is a struct that is made to be changed while others use it.
func isGuarded(t reflect.Type) bool {
	guards := func(f reflect.StructField) bool { return synchronizes(pointee(f.Type)) }
	return t.Kind() == reflect.Struct && (synchronizes(t) || slices.ContainsFunc(allFields(t), guards))
}

func allFields(t reflect.Type) []reflect.StructField { return slices.Collect(t.Fields()) }
