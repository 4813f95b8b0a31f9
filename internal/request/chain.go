package request

import (
	"context"
	"reflect"
	"unsafe"
)

// maxUnknown bounds the contexts of unknown types in a chain, whose fields may form a cycle.
const maxUnknown = 64

// Kept is embedded by a context whose values have been through [Keep] already.
type Kept struct{}

func (Kept) kept() {}

// An ancestor is a context that another may ask for its values.
type ancestor struct {
	*layout
	ctx     context.Context
	fields  unsafe.Pointer // nil unless it is a struct, or points to one
	certain bool           // it is reached only through standard wrappers and embedded fields
}

// eachAncestor visits ctx and then its parents, as far as a pooled or a kept context.
func eachAncestor(ctx context.Context, visit func(ancestor)) {
	unknown := 0
	var follow func(ctx context.Context, certain bool)
	follow = func(ctx context.Context, certain bool) {
		if _, kept := ctx.(interface{ kept() }); kept || ctx == nil || unknown == maxUnknown {
			return
		}
		a := ancestor{layout: layoutOf(ctx), ctx: ctx, certain: certain}
		if v := reflect.ValueOf(ctx); v.Kind() == reflect.Pointer {
			a.fields = v.UnsafePointer()
		} else if len(a.parents) > 0 { // only a copy has an address
			clone := reflect.New(v.Type())
			clone.Elem().Set(v)
			a.fields = clone.UnsafePointer()
		}
		if !a.standard {
			unknown++
		}
		if visit(a); a.pooled || a.fields == nil {
			return
		}
		for _, f := range a.parents {
			switch parent := f.in(a.fields).(type) {
			case context.Context:
				follow(parent, certain && (a.standard || f.embedded))
			case httpRequest:
				follow(parent.Context(), false)
			}
		}
	}
	follow(ctx, true)
}

// holdsPooled reports whether a context's value is pooled, or is a context that wraps
// a pooled one. It does not look at that one's values, which would take exponential time.
func holdsPooled(value any) bool {
	found := layoutOf(value).pooled
	if ctx, ok := value.(context.Context); ok {
		eachAncestor(ctx, func(a ancestor) { found = found || a.pooled && a.certain })
	}
	return found
}
