package request

import (
	"reflect"
	"strings"
)

// CloneID returns an id that is equal to id and shares no bytes with it. It
// copies strings, also those inside structs, arrays and interfaces. Pointers keep
// their identity, because another pointer would not be equal.
func CloneID[K comparable](id K) K {
	switch reflect.TypeFor[K]().Kind() {
	case reflect.String, reflect.Struct, reflect.Array, reflect.Interface:
		clone := id // declared here, so that other ids stay off the heap
		cloneStrings(reflect.ValueOf(&clone).Elem())
		return clone
	default:
		return id
	}
}

// cloneStrings replaces each string in v, which must be settable, with a copy.
func cloneStrings(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		v.SetString(strings.Clone(v.String()))
	case reflect.Array:
		for i := range v.Len() {
			cloneStrings(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			cloneStrings(settable(v.Field(i)))
		}
	case reflect.Interface:
		if !v.IsNil() {
			inner := reflect.New(v.Elem().Type()).Elem()
			inner.Set(v.Elem())
			cloneStrings(inner)
			v.Set(inner)
		}
	default:
	}
}

// snapshot returns a copy of a slice, or of what a pointer points to, that shares no slice with it.
func snapshot(x any) any {
	v := reflect.ValueOf(x)
	switch {
	case v.IsNil():
		return x
	case v.Kind() == reflect.Slice:
		return cloneSlice(v).Interface()
	}
	clone := reflect.New(v.Type().Elem())
	clone.Elem().Set(v.Elem())
	cloneSlices(clone.Elem())
	return clone.Interface()
}

// cloneSlices replaces each slice in v, a settable struct, with a copy.
func cloneSlices(v reflect.Value) {
	for _, field := range v.Fields() {
		field = settable(field)
		if field.Kind() == reflect.Struct {
			cloneSlices(field)
		} else if field.Kind() == reflect.Slice {
			field.Set(cloneSlice(field))
		}
	}
}

func cloneSlice(v reflect.Value) reflect.Value { return reflect.AppendSlice(reflect.Zero(v.Type()), v) }

// settable returns a field that can be set even if it is unexported.
func settable(field reflect.Value) reflect.Value {
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}
