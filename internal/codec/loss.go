package codec

import (
	"math"
	"reflect"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"
)

// maxLossSteps is how many parts of one value an audit looks at.
const maxLossSteps = 20_000

// A lossFinder has the rules for where a decoded value, b, differs from its
// original, a, in a way that matters.
//
// It goes only where the codec's library has been. In a custom place, a pointer or
// a map may lead to what other goroutines are changing, and is not followed.
type lossFinder struct {
	walker
	made   uintptr                 // a map that is followed all the same
	within map[reflect.Type]string // the path of each type that is being compared

	stored              func(reflect.Type) []Field
	handsOver, holdsAny func(reflect.Type) bool
}

func (c Of[T]) lossFinder() *lossFinder {
	return &lossFinder{
		walker:    c.walker(maxLossSteps, maxDepth),
		within:    map[reflect.Type]string{},
		handsOver: memoized(c.plan.view.handsOver),
		holdsAny:  memoized(holdsAny),
		stored: memoized(func(t reflect.Type) []Field {
			fields, _ := c.plan.view.Fields(t)
			return fields
		}),
	}
}

func memoized[V any](of func(reflect.Type) V) func(reflect.Type) V {
	known := map[reflect.Type]V{}
	return func(t reflect.Type) V {
		if _, ok := known[t]; !ok {
			known[t] = of(t)
		}
		return known[t]
	}
}

// values is the rule for a place of any type.
func (l *lossFinder) values(p place) {
	p = l.follow(p)
	a, b := p.a, p.b
	if !a.IsValid() || isLock(a.Type()) {
		return
	}
	t := a.Type()
	// Every level of a recursive type has the path of the first.
	if outer, ok := l.within[t]; !ok {
		l.within[t] = p.path
		defer delete(l.within, t)
	} else if t.Name() != "" && !p.sealed {
		p.path = outer
	}
	switch {
	case !b.IsValid():
		l.reportIf(p, isSet(a) || isScalar(a.Kind()))
	case l.retyped(a, b):
		l.reportIf(p, true)
	case t == timeType:
		l.reportIf(p, timeChanged(a.Interface().(time.Time), b.Interface().(time.Time)))
	case l.view.Marshals(t):
		l.marshaler(p)
	case l.view.Unmarshals(t):
		p.custom = true
		l.contents(p)
		l.document(p)
	case !l.handsOver(t):
		l.contents(p)
	}
}

// follow goes to what p's pointers and interfaces lead to: the zero Value if that is
// nil, or if they go round in a circle. It stops at a pointer that it may not follow.
func (l *lossFinder) follow(p place) place {
	return p.each(func(v reflect.Value) reflect.Value {
		for range maxDepth {
			switch kind := v.Kind(); {
			case kind != reflect.Pointer && kind != reflect.Interface,
				kind == reflect.Pointer && !v.IsNil() && (p.custom || l.handsOver(v.Type())):
				return v
			}
			v = v.Elem()
		}
		return reflect.Value{}
	})
}

// retyped reports whether an interface held a and has come back with b, whose
// type differs in a way that matters. It looks behind no pointer.
func (l *lossFinder) retyped(a, b reflect.Value) bool {
	switch t := pointee(a.Type()); {
	case t == pointee(b.Type()):
		return false
	case t.Kind() == reflect.Struct, isBytes(a.Type()) && a.Len() > 0, l.view.Marshals(t):
		return true
	case !isInteger(a):
		return false
	case b.CanFloat():
		return digits(a) != strconv.FormatFloat(b.Float(), 'f', 0, 64)
	}
	return isInteger(b) && a.Kind() != b.Kind()
}

// timeChanged compares instants, and takes midnight for a date.
func timeChanged(a, b time.Time) bool {
	isDate := a.Hour()+a.Minute()+a.Second()+a.Nanosecond() == 0
	return !a.Equal(b) || isDate && a.Day() != b.Day()
}

// contents compares by kind. Inside an interface, b's kind may differ from a's.
func (l *lossFinder) contents(p place) {
	a, b := p.a, p.b
	kind := a.Kind()
	switch {
	case kind == reflect.Struct:
		l.structs(p, l.stored(a.Type()), nil)
	case isList(kind) && isList(b.Kind()):
		l.lists(p)
	case kind != b.Kind():
	case kind == reflect.Map:
		l.maps(p)
	case kind == reflect.String:
		l.reportIf(p, a.String() != b.String() && a.Len() > 0) // an empty json.Number becomes 0
	case isScalar(kind) && a.Type() == b.Type():
		isNaN := a.CanFloat() && math.IsNaN(a.Float())
		l.reportIf(p, !a.Equal(b) && !isNaN)
	}
}

// structs compares a struct whose stored fields are given, or one embedded in it at index.
func (l *lossFinder) structs(p place, stored []Field, index []int) {
	t := p.a.Type()
	guarded := p.depth+len(index) > 1 && isGuarded(t) // the value may only be pointing to it
	if guarded && len(stored) == 0 {
		l.reportIf(p, true)
		return
	}
	for f, part := range p.fields {
		at := slices.Concat(index, f.Index)
		inner := pointee(f.Type)
		skipped := f.Tag.Get(l.view.Tag) == "-"
		embedded := f.Anonymous && inner.Kind() == reflect.Struct
		listed := slices.ContainsFunc(stored, func(s Field) bool { return slices.Equal(s.Index, at) })
		l.steps--
		switch {
		case l.steps < 0 || isBookkeeping(t, f):
		case listed && (f.IsExported() || embedded):
			l.walk(part)
		case embedded && !skipped && !l.view.Marshals(inner) && len(at) < maxDepth:
			part = l.follow(part)
			if !part.b.IsValid() {
				part.b = reflect.Zero(inner)
			}
			if part.a.Kind() == reflect.Struct && part.b.Kind() == reflect.Struct {
				l.structs(part, stored, at)
			}
		case guarded && !f.IsExported():
		case !skipped && !embedded && (isProtobuf(t) || f.PkgPath == "net/url"):
			l.reportIf(p, dropped(part)) // the user knows these types, and not their fields
		default:
			l.reportIf(part, dropped(part))
		}
	}
}

func (l *lossFinder) lists(p place) {
	a, b := p.a, p.b
	bothSlices := a.Kind() == reflect.Slice && b.Kind() == reflect.Slice
	switch {
	case p.custom && bothSlices && a.Pointer() == b.Pointer():
	case a.Len() != b.Len():
		l.reportIf(p, true)
	default:
		for _, element := range l.elements(p, a, nil) {
			l.walk(element)
		}
	}
}

func (l *lossFinder) maps(p place) {
	a, b := p.a, p.b
	if p.custom && (b.IsNil() || b.Pointer() != l.made) {
		l.reportIf(p, b.IsNil() && !a.IsNil())
		return
	}
	for key, element := range l.elements(p, a, lookUp) {
		if element.b.IsValid() {
			l.walk(element)
		} else {
			l.reportIf(p.named("[key]"), a.Len() != b.Len() || keyChanged(key, b))
		}
		l.steps--
	}
}

// lookUp is m[key]. A map inside an interface comes back with strings for keys.
func lookUp(m, key reflect.Value) reflect.Value {
	switch t := m.Type().Key(); {
	case key.Type().AssignableTo(t):
		return m.MapIndex(key)
	case t.Kind() != reflect.String:
	case key.Kind() == reflect.String:
		return m.MapIndex(key.Convert(t))
	case isInteger(key):
		return m.MapIndex(reflect.ValueOf(digits(key)).Convert(t))
	}
	return reflect.Value{}
}

// keyChanged reports whether a key that is not in decoded is known to have changed.
// Any other may only look different, as a time does.
func keyChanged(key, decoded reflect.Value) bool {
	if date, ok := reflect.TypeAssert[time.Time](key); ok {
		local := date.Local()
		return lookUp(decoded, reflect.ValueOf(local)).IsValid() && timeChanged(date, local)
	}
	if key.Kind() == reflect.String {
		return !utf8.ValidString(key.String())
	}
	return key.Kind() == reflect.Interface && isInteger(key.Elem())
}

// dropped reports whether a field is set in a and not in b. It follows no pointer,
// since what lies behind a field that is not stored may be in use elsewhere.
func dropped(field place) bool { return isSet(field.a) && !isSet(field.b) }

// isSet reports whether v holds anything. An empty slice does not. An empty map
// does, because its length is behind a pointer.
func isSet(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Slice:
		return v.Len() > 0
	case reflect.Struct:
		for f, value := range v.Fields() {
			if !isBookkeeping(v.Type(), f) && isSet(value) {
				return true
			}
		}
		return false
	default:
		return !v.IsZero()
	}
}
