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
	(&walk{}).follow(ctx, true, visit)
}

type walk struct {
	skipsWrappers bool // most of those from package context are not visited
	unknown       int
}

func (w *walk) follow(ctx context.Context, certain bool, visit func(ancestor)) {
	if w.skipsWrappers {
		ctx = unwrap(ctx)
	}
	if isKept(ctx) || ctx == nil || w.unknown == maxUnknown {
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
		w.unknown++
	}
	if visit(a); a.pooled || a.fields == nil {
		return
	}
	for i := range a.parents {
		f := &a.parents[i]
		switch parent := f.in(a.fields).(type) {
		case context.Context:
			w.follow(parent, certain && (a.standard || f.embedded), visit)
		case httpRequest:
			w.follow(parent.Context(), false, visit)
		}
	}
}

func isKept(ctx context.Context) bool {
	_, kept := ctx.(interface{ kept() })
	return kept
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
