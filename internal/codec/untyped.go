package codec

import "reflect"

// Untyped stands for a value whose type is known only at run time. An [Of] for it
// has that type's entries, and its pointers are those of that type.
type Untyped struct {
	pointer any
}

// NewUntyped returns a shallow copy of v, which is of the codec's type.
func NewUntyped(v reflect.Value) Untyped {
	p := reflect.New(v.Type())
	p.Elem().Set(v)
	return Untyped{p.Interface()}
}

// Value returns what u stands for.
func (u Untyped) Value() reflect.Value { return reflect.ValueOf(u.pointer).Elem() }

// ForType is [For] for a type that is known only at run time.
func ForType(t reflect.Type, custom Custom) (Of[Untyped], error) {
	return of[Untyped](typeOf(t), custom)
}

func isUntyped[T any]() bool {
	_, is := any((*T)(nil)).(*Untyped)
	return is
}

// Pointer returns the pointer by which typed and untyped calls share *v.
func (c Of[T]) Pointer(v *T) any {
	if u, ok := any(v).(*Untyped); ok {
		return u.pointer
	}
	return v
}

// At is the reverse of Pointer. It returns nil unless p points to a value of c's type.
func (c Of[T]) At(p any) *T {
	if t := reflect.TypeOf(p); isUntyped[T]() && t != nil && t.Elem() == c.Type.typ {
		p = &Untyped{p}
	}
	v, _ := p.(*T)
	return v
}

func (c Of[T]) elem(v *T) reflect.Value { return reflect.ValueOf(c.Pointer(v)).Elem() }

// new returns a zero value, and its Pointer.
func (c Of[T]) new() (v *T, p any) {
	v = new(T)
	if u, ok := any(v).(*Untyped); ok {
		u.pointer = reflect.New(c.Type.typ).Interface()
	}
	return v, c.Pointer(v)
}
