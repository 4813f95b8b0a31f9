package request

import (
	"context"
	"unsafe"
)

// The words of an interface. Two contexts with the same first word have the same type.
type words struct{ typ, data unsafe.Pointer }

func wordsOf(ctx context.Context) words { return *(*words)(unsafe.Pointer(&ctx)) }

// A wrapper is one of the types of package context that most contexts are made of.
type wrapper struct {
	typ    unsafe.Pointer
	parent uintptr // the offset of that field
}

var wrappers = []wrapper{
	wrapperOf(context.WithValue(context.Background(), valuesKey{}, nil), func() {}),
	wrapperOf(context.WithCancel(context.Background())),
	wrapperOf(context.WithTimeout(context.Background(), 0)),
}

func wrapperOf(ctx context.Context, cancel func()) wrapper {
	cancel()
	return wrapper{wordsOf(ctx).typ, layoutOf(ctx).parents[0].offset}
}

// isPlain reports whether ctx has only wrappers around the background or a kept context.
// It is for local hits, which eachAncestor would make twice as slow.
func isPlain(ctx context.Context) bool {
	own := wordsOf(ctx)
	for _, w := range wrappers {
		if w.typ == own.typ {
			return isPlain(*(*context.Context)(unsafe.Add(own.data, w.parent)))
		}
	}
	if ctx == context.Background() {
		return true
	}
	_, kept := ctx.(interface{ kept() })
	return kept
}
