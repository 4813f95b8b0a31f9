package codec

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"time"
)

// Type is what is worked out once about a Go type.
type Type struct {
	Flat bool // an assignment copies all of it that can be changed

	name    string
	raw     bool  // a string or []byte, stored as it is
	dynamic bool  // JSON decodes some of it into an interface
	opaque  error // why JSON would silently drop some of it
}

var types sync.Map // reflect.Type to *Type; bounded by the program's types

func typeOf(t reflect.Type) *Type {
	if known, ok := types.Load(t); ok {
		return known.(*Type)
	}
	bytes := t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8
	info := &Type{
		Flat:    flat(t),
		name:    t.String(),
		raw:     (bytes || t.Kind() == reflect.String) && !marshalsItself(t),
		dynamic: dynamic(t, map[reflect.Type]bool{}),
		opaque:  opaque(t, map[reflect.Type]bool{}),
	}
	known, _ := types.LoadOrStore(t, info)
	return known.(*Type)
}

func flat(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface, reflect.Chan, reflect.Func, reflect.UnsafePointer:
		return false
	case reflect.Array:
		return flat(t.Elem())
	case reflect.Struct:
		if t == reflect.TypeFor[time.Time]() {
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

func marshalsItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Marshaler]()) || p.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// dynamic reports whether t holds an interface anywhere.
func dynamic(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return false
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return dynamic(t.Elem(), seen)
	case reflect.Struct:
		for f := range t.Fields() {
			if dynamic(f.Type, seen) {
				return true
			}
		}
	}
	return t.Kind() == reflect.Interface
}

// opaque returns an error if JSON would store a struct in t as {}.
func opaque(t reflect.Type, seen map[reflect.Type]bool) error {
	if seen[t] || marshalsItself(t) {
		return nil
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return opaque(t.Elem(), seen)
	case reflect.Struct:
		fields := slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return !inJSON(t, f) })
		if len(fields) == 0 && t.Size() > 0 {
			return fmt.Errorf("JSON would store every %s as {}, because it has no exported field: "+
				"export its fields, give it a marshaler, or use WithCodec", t)
		}
		for _, f := range fields {
			if err := opaque(f.Type, seen); err != nil {
				return err
			}
		}
	}
	return nil
}

// inJSON reports whether f, a field of t or promoted to it, is a member of t's JSON.
func inJSON(t reflect.Type, f reflect.StructField) bool {
	for depth := range f.Index {
		if t.FieldByIndex(f.Index[:depth+1]).Tag.Get("json") == "-" {
			return false
		}
	}
	inner := f.Type
	if inner.Kind() == reflect.Pointer {
		inner = inner.Elem()
	}
	promotes := f.Anonymous && inner.Kind() == reflect.Struct && !marshalsItself(inner)
	return f.IsExported() && !promotes
}
