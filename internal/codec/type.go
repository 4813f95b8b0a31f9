package codec

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
)

// Type is what is worked out once about a Go type.
type Type struct {
	Flat bool // an assignment copies all of it that can be changed

	typ     reflect.Type
	raw     bool // a string or []byte, which the default codec stores as it is
	decoder jsonDecoder
	json    *plan
	plans   sync.Map // *View to *plan; bounded by the views
}

// Is reports whether t is typ, or typ is an interface that t implements.
func (t *Type) Is(typ reflect.Type) bool {
	return t.typ == typ || typ.Kind() == reflect.Interface && t.typ.Implements(typ)
}

// String returns the type's name in Go.
func (t *Type) String() string { return t.typ.String() }

var (
	types     sync.Map                  // reflect.Type to *Type; bounded by the program's types
	byAddress [509]atomic.Pointer[Type] // quicker than the map, for the first type to take each slot
)

func typeOf(t reflect.Type) *Type {
	slot := &byAddress[reflect.ValueOf(t).Pointer()%uintptr(len(byAddress))]
	info := slot.Load()
	if info == nil || info.typ != t {
		info = loadType(t)
		slot.CompareAndSwap(nil, info)
	}
	return info
}

func loadType(t reflect.Type) *Type {
	if known, ok := types.Load(t); ok {
		return known.(*Type)
	}
	info := &Type{
		Flat:    flat(t),
		typ:     t,
		raw:     (isBytes(t) || t.Kind() == reflect.String) && !jsonView.Marshals(t),
		decoder: newJSONDecoder(t),
	}
	info.json = info.planFor(jsonView)
	known, _ := types.LoadOrStore(t, info)
	return known.(*Type)
}

// A plan is what is worked out once about a Go type under one view.
type plan struct {
	view        *View
	refusal     error  // why the codec cannot store the type
	advice      string // ends the summary of an error
	fingerprint func() uint64
	copier      *copier // nil if an assignment is enough, or no copy is
	copies      bool
}

func (t *Type) planFor(view *View) *plan {
	if known, ok := t.plans.Load(view); ok {
		return known.(*plan)
	}
	p := &plan{view: view, refusal: view.Refuse(t.typ), copies: view.Clone != nil}
	p.fingerprint = sync.OnceValue(func() uint64 { return xxhash.Sum64String(shape(t.typ, view)) })
	if view.Schema == nil {
		p.advice = advice(t.typ, view)
		p.copier, p.copies = planCopy(t.typ, view)
	}
	known, _ := t.plans.LoadOrStore(view, p)
	return known.(*plan)
}

// advice names a field of t that is a likely cause of errors, and the remedy.
func advice(t reflect.Type, view *View) (text string) {
	if view == unknownView {
		return ""
	}
	var dynamic []string
	if containsAny(t) {
		dynamic = append(dynamic, t.String())
	}
	Visit(t, view.Tag, func(t reflect.Type) bool {
		if view.Unmarshals(t) {
			return false
		}
		for _, f := range publicFields(t, view.Tag) {
			if containsAny(f.Type) {
				dynamic = append(dynamic, fmt.Sprintf("%s.%s", t, f.Name))
			}
			switch kind := f.Type.Kind(); {
			case f.Tag.Get("protobuf_oneof") != "":
				text = fmt.Sprintf("; %s.%s is a protobuf oneof: %s", t, f.Name, useProtobuf)
			case text != "":
			case kind == reflect.Interface && f.Type.NumMethod() > 0:
				text = fmt.Sprintf("; if %s.%s is set, give it a concrete type: an interface with methods cannot be decoded", t, f.Name)
			case kind == reflect.Pointer && !f.IsExported():
				text = fmt.Sprintf("; if %s.%s is set, export its type: an embedded pointer to an unexported type cannot be decoded", t, f.Name)
			}
		}
		return true
	})
	if view.NotInInterfaces != "" && len(dynamic) > 0 {
		text += fmt.Sprintf("; if %s holds %s, give it a concrete type", strings.Join(dynamic, " or "), view.NotInInterfaces)
	}
	return text
}

// containsAny reports whether t is an empty interface, or leads to one through no struct.
func containsAny(t reflect.Type) (contains bool) {
	Visit(t, "", func(t reflect.Type) bool {
		contains = contains || isAny(t)
		return t.Kind() != reflect.Struct
	})
	return contains
}

// Visit calls enter once for t and for each type that its elements and public
// fields lead to. It goes no further where enter returns false.
func Visit(t reflect.Type, tag string, enter func(reflect.Type) bool) {
	visit(t, func(t reflect.Type) []reflect.StructField { return publicFields(t, tag) }, enter)
}

func visit(t reflect.Type, fields func(reflect.Type) []reflect.StructField, enter func(reflect.Type) bool) {
	seen := map[reflect.Type]bool{}
	for queue := []reflect.Type{t}; len(queue) > 0; queue = queue[1:] {
		t := queue[0]
		if seen[t] {
			continue
		}
		if seen[t] = true; !enter(t) {
			continue
		}
		switch t.Kind() {
		case reflect.Map:
			queue = append(queue, t.Key(), t.Elem())
		case reflect.Pointer, reflect.Slice, reflect.Array:
			queue = append(queue, t.Elem())
		case reflect.Struct:
			for _, f := range fields(t) {
				queue = append(queue, f.Type)
			}
		}
	}
}

// publicFields returns the fields, if t is a struct, that are exported or
// embedded, and not tagged "-".
func publicFields(t reflect.Type, tag string) (fields []reflect.StructField) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for f := range t.Fields() {
		if (f.IsExported() || f.Anonymous) && f.Tag.Get(tag) != "-" {
			fields = append(fields, f)
		}
	}
	return fields
}

var timeType = reflect.TypeFor[time.Time]()

func flat(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface, reflect.Chan, reflect.Func, reflect.UnsafePointer:
		return false
	case reflect.Array:
		return flat(t.Elem())
	case reflect.Struct:
		if t == timeType {
			return true // its Location never changes
		}
		for f := range t.Fields() {
			if !flat(f.Type) {
				return false
			}
		}
	}
	return true
}

func isBytes(t reflect.Type) bool {
	return t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8
}

// isAny reports whether t is the empty interface, under any name.
func isAny(t reflect.Type) bool { return t.Kind() == reflect.Interface && t.NumMethod() == 0 }

// isLock reports whether t holds no data, and only orders goroutines.
func isLock(t reflect.Type) bool {
	t = pointee(t)
	return t.PkgPath() == "sync" && t.Name() != "Map"
}

const useProtobuf = "cache the message with WithCodec(corralcodec.Protobuf())"

// isProtobuf reports whether t is a generated protobuf message.
func isProtobuf(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[interface{ ProtoMessage() }]()) &&
		t.PkgPath() != "google.golang.org/protobuf/types/dynamicpb"
}

// pointee returns what t points to, or t if it is not an unnamed pointer type.
func pointee(t reflect.Type) reflect.Type {
	for t.Kind() == reflect.Pointer && t.Name() == "" {
		t = t.Elem()
	}
	return t
}
