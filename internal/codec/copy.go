package codec

import (
	"maps"
	"net"
	"net/netip"
	"reflect"
	"slices"
)

// Copies reports whether Copy gives what a fresh Decode would.
func (c Of[T]) Copies() bool { return c.plan.copies }

// Copy returns a deep copy of *v, which came from Decode and has not been changed
// since. It is only for a codec that Copies.
func (c Of[T]) Copy(v *T) T {
	switch p := c.plan; {
	case isUntyped[T]():
		clone, _ := c.new()
		p.copy(c.elem(clone), c.elem(v))
		return *clone
	case p.view.Clone != nil:
		return p.view.Clone(*v).(T)
	case p.copier == nil:
		return *v
	case p.copier.typ.Kind() == reflect.Pointer: // returned without a variable, which would be allocated
		clone, _ := reflect.TypeAssert[T](p.copier.clonePointer(reflect.ValueOf(v).Elem()))
		return clone
	default:
		clone := *v
		p.copier.unshare(reflect.ValueOf(&clone).Elem(), reflect.ValueOf(v).Elem())
		return clone
	}
}

// copy is Copy for values that only reflection knows.
func (p *plan) copy(dst, src reflect.Value) {
	if p.view.Clone != nil {
		dst.Set(reflect.ValueOf(p.view.Clone(src.Interface())))
	} else if dst.Set(src); p.copier != nil {
		p.copier.unshare(dst, src)
	}
}

// A copier knows where values of one type refer to memory that can be changed.
// A type that refers to none has a nil copier.
type copier struct {
	typ    reflect.Type
	elem   *copier
	fields []fieldCopier
	// The offsets of a struct's []string fields. They are common, and their small
	// allocations would be most of the cost of a copy, so they are copied together.
	stringLists []uintptr
}

type fieldCopier struct {
	index int
	*copier
}

// planCopy returns the copier for decoded values of t, if there can be one.
func planCopy(t reflect.Type, view *View) (_ *copier, ok bool) {
	if view == unknownView {
		return nil, flat(t)
	}
	p := copyPlanner{view: view, planned: map[reflect.Type]*copier{}}
	if c := p.plan(t); !p.failed {
		return c, true
	}
	return nil, false
}

type copyPlanner struct {
	view    *View
	planned map[reflect.Type]*copier
	failed  bool
}

var (
	// These hold pointers, but to nothing that can be changed.
	immutable = []reflect.Type{reflect.TypeFor[netip.Addr](), reflect.TypeFor[netip.AddrPort](), reflect.TypeFor[netip.Prefix]()}
	// These decode themselves, into bytes of their own.
	plainBytes = []reflect.Type{rawMessageType, reflect.TypeFor[net.IP]()}
)

func (p *copyPlanner) plan(t reflect.Type) *copier {
	if flat(t) || slices.Contains(immutable, t) {
		return nil
	}
	if c, ok := p.planned[t]; ok {
		return c
	}
	c := &copier{typ: t}
	p.planned[t] = c
	if p.view.handsOver(t) && !slices.Contains(plainBytes, t) {
		p.failed = true // it may have made pointers that are shared, cyclic or compared
		return nil
	}
	switch t.Kind() {
	case reflect.Map:
		if p.plan(t.Key()) != nil {
			p.failed = true
		}
		c.elem = p.plan(t.Elem())
	case reflect.Pointer, reflect.Slice, reflect.Array:
		c.elem = p.plan(t.Elem())
	case reflect.Struct:
		p.planFields(c)
	default:
		p.failed = p.failed || p.view.Registered != nil
	}
	return c
}

// planFields leaves out the fields that the codec cannot set, which are still zero.
func (p *copyPlanner) planFields(c *copier) {
	for f := range c.typ.Fields() {
		settable := f.IsExported() || f.Anonymous && f.Type.Kind() == reflect.Struct
		if !settable || f.Tag.Get(p.view.Tag) == "-" {
			p.failed = p.failed || p.view.Registered != nil && !flat(f.Type)
		} else if f.Type == stringsType {
			c.stringLists = append(c.stringLists, f.Offset)
		} else if field := p.plan(f.Type); field != nil {
			c.fields = append(c.fields, fieldCopier{f.Index[0], field})
		}
	}
}

var (
	stringsType   = reflect.TypeFor[[]string]()
	stringMapType = reflect.TypeFor[map[string]string]()
)

// unshare turns dst, which has been assigned from src, into a deep copy of it.
func (c *copier) unshare(dst, src reflect.Value) {
	switch src.Kind() {
	case reflect.Struct:
		if c.stringLists != nil {
			unshareStringLists(dst.Addr(), 1, c.stringLists)
		}
		c.unshareFields(dst, src)
	case reflect.Array:
		c.unshareElements(dst, src)
	case reflect.Pointer:
		dst.Set(c.clonePointer(src))
	case reflect.Slice:
		c.unshareSlice(dst, src)
	case reflect.Map:
		dst.Set(c.cloneMap(src))
	case reflect.Interface:
		if !src.IsNil() {
			dst.Set(reflect.ValueOf(cloneAny(src.Interface())))
		}
	}
}

func (c *copier) unshareFields(dst, src reflect.Value) {
	for _, f := range c.fields {
		f.unshare(dst.Field(f.index), src.Field(f.index))
	}
}

func (c *copier) unshareElements(dst, src reflect.Value) {
	switch {
	case c.elem == nil:
	case c.elem.stringLists != nil && dst.Kind() == reflect.Slice:
		unshareStringLists(dst, dst.Len(), c.elem.stringLists)
		for i := 0; c.elem.fields != nil && i < src.Len(); i++ {
			c.elem.unshareFields(dst.Index(i), src.Index(i))
		}
	default:
		for i := range src.Len() {
			c.elem.unshare(dst.Index(i), src.Index(i))
		}
	}
}

func (c *copier) clonePointer(src reflect.Value) reflect.Value {
	if src.IsNil() {
		return src
	}
	dst := reflect.New(c.typ.Elem())
	dst.Elem().Set(src.Elem())
	if c.elem != nil {
		c.elem.unshare(dst.Elem(), src.Elem())
	}
	if dst.Type() != c.typ { // a named pointer type
		return dst.Convert(c.typ)
	}
	return dst
}

func (c *copier) unshareSlice(dst, src reflect.Value) {
	n := src.Len()
	if n == 0 {
		dst.SetCap(0)
		return
	}
	dst.SetZero()
	dst.Grow(n) // MakeSlice would allocate twice
	dst.SetLen(n)
	reflect.Copy(dst, src)
	c.unshareElements(dst, src)
}

func (c *copier) cloneMap(src reflect.Value) reflect.Value {
	switch {
	case src.IsNil():
		return src
	case c.typ == stringMapType:
		return reflect.ValueOf(maps.Clone(src.Interface().(map[string]string)))
	}
	dst := reflect.MakeMapWithSize(c.typ, src.Len())
	key, elem := reflect.New(c.typ.Key()).Elem(), reflect.New(c.typ.Elem()).Elem()
	clone := elem
	if c.elem != nil {
		clone = reflect.New(c.typ.Elem()).Elem()
	}
	for i := src.MapRange(); i.Next(); {
		key.SetIterKey(i)
		elem.SetIterValue(i)
		if c.elem != nil {
			clone.Set(elem)
			c.elem.unshare(clone, elem)
		}
		dst.SetMapIndex(key, clone)
	}
	return dst
}

// cloneAny copies what the default codec puts in an interface.
func cloneAny(v any) any {
	switch v := v.(type) {
	case map[string]any:
		clone := make(map[string]any, len(v))
		for key, elem := range v {
			clone[key] = cloneAny(elem)
		}
		return clone
	case []any:
		clone := make([]any, len(v))
		for i, elem := range v {
			clone[i] = cloneAny(elem)
		}
		return clone
	case []byte:
		return slices.Clone(v)
	}
	return v
}
