package codec

import (
	"bytes"
	"reflect"
	"slices"
)

// marshaler compares values of a type that marshals itself. What it keeps is its
// own business, unless the marshaler is not its own, nothing undoes it, or it
// changes what an interface holds.
func (l *lossFinder) marshaler(p place) {
	t := p.a.Type()
	if isGuarded(t) {
		return
	}
	switch embedded := l.marshaledBy(p.a); {
	case embedded != "":
		for f, part := range p.fields {
			if f.Name == embedded {
				l.walk(part)
			} else {
				l.reportIf(part, !isBookkeeping(t, f) && dropped(part))
			}
		}
	case l.view.Unmarshals(t):
		l.document(p)
	default:
		p.sealed = true
		p.custom = true
		l.contents(p)
	}
}

// marshaledBy returns the name of the embedded field whose encoding is all of v's, if there is one.
func (l *lossFinder) marshaledBy(v reflect.Value) string {
	if v.Kind() != reflect.Struct {
		return ""
	}
	for f, part := range (place{a: v}).fields {
		if !f.Anonymous || !l.view.Marshals(pointee(f.Type)) {
			continue
		}
		whole, err1 := l.marshal(v)
		own, err2 := l.codec.Marshal(part.a.Interface())
		if err1 == nil && err2 == nil && bytes.Equal(whole, own) {
			return f.Name
		}
	}
	return ""
}

// document compares values that decode themselves, if they hold interfaces as a bson.D does.
func (l *lossFinder) document(p place) {
	t := p.a.Type()
	if l.view == unknownView || !l.holdsAny(t) {
		return
	}
	data, err := l.marshal(p.a)
	again := reflect.New(t)
	if err != nil || l.codec.Unmarshal(slices.Clone(data), again.Interface()) != nil {
		return
	}
	before := len(l.found)
	p.againB = again.Elem()
	p.rule = l.heldTypes
	l.walk(p)
	// What cannot be looked at may still show in the encoding.
	// Only the type's own marshaler is given b: the library would walk all that b points to.
	l.reportIf(p, len(l.found) == before && l.view.Marshals(t) && l.encodingsDiffer(p, data))
}

// heldTypes is the rule that compares only the types of what interfaces hold. It follows no pointer,
// and no slice or map that b has in common with its second decoding: the unmarshaler has not made that.
func (l *lossFinder) heldTypes(p place) {
	p = p.each(unboxed)
	a, b, again := p.a, p.b, p.againB
	if !a.IsValid() || !b.IsValid() || !again.IsValid() || b.Type() != again.Type() {
		return
	}
	kind := a.Kind()
	switch {
	case l.retyped(a, b), kind == reflect.Map && b.Kind() != kind: // as a bson.M comes back as a bson.D
		l.reportIf(p, true)
	case !l.holdsAny(b.Type()), isGuarded(a.Type()):
	case kind == reflect.Struct:
		for _, part := range p.fields {
			l.walk(part)
		}
	case (b.Kind() == reflect.Slice || kind == reflect.Map) && b.Pointer() == again.Pointer():
	case isList(kind) && isList(b.Kind()) && a.Len() == b.Len() && b.Len() == again.Len(),
		kind == reflect.Map && a.Type().Key() == b.Type().Key():
		for _, element := range l.elements(p, b, reflect.Value.MapIndex) {
			l.walk(element)
		}
	}
}

// holdsAny reports whether t leads to an empty interface, by any of its fields.
func holdsAny(t reflect.Type) (holds bool) {
	visit(t, allFields, func(t reflect.Type) bool {
		holds = holds || isAny(t)
		return !holds && !synchronizes(t) && !isProtobuf(t)
	})
	return holds
}
