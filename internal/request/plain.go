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
	wrapperOf(context.WithoutCancel(context.Background()), func() {}),
}

func wrapperOf(ctx context.Context, cancel func()) wrapper {
	cancel()
	return wrapper{wordsOf(ctx).typ, layoutOf(ctx).parents[0].offset}
}

// unwrap returns the first of ctx and its ancestors that is none of wrappers. It is for
// local hits, which eachAncestor alone would make twice as slow.
func unwrap(ctx context.Context) context.Context {
	own := wordsOf(ctx)
	for _, w := range wrappers {
		if w.typ == own.typ {
			return unwrap(*(*context.Context)(unsafe.Add(own.data, w.parent)))
		}
	}
	return ctx
}
