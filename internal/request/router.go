package request

import (
	"context"
	"reflect"
	"sync/atomic"
)

// Middleware puts things in the request's context. gin's and Fiber's own contexts, which a
// handler may pass in its place, do not look there. This file does.

const (
	ginKey        = "_gin-gonic/gin/contextkey" // for which a *gin.Context returns itself
	fiber2Key     = "__local_user_context__"
	fiber3KeyType = "github.com/gofiber/fiber/v3.contextKey"
)

// Value is ctx.Value, and then the same of [Behind].
func Value(ctx context.Context, key any) any {
	if value := ctx.Value(key); value != nil {
		return value
	}
	if behind := Behind(ctx); behind != nil {
		return behind.Value(key)
	}
	return nil
}

// Behind returns the request's context, if ctx is or wraps a router's that keeps one apart.
// Otherwise it returns nil, as it does in a fetch, which may have outlived the request.
func Behind(ctx context.Context) context.Context {
	ctx = unwrap(ctx)
	if ctx == context.Background() || ctx == context.TODO() || isKept(ctx) || ctx.Value(valuesKey{}) != nil {
		return nil
	}
	if c := ctx.Value(ginKey); c != nil {
		return ginRequestContext(c)
	}
	behind, ok := ctx.Value(fiber2Key).(context.Context)
	if ok {
		return behind
	}
	if key := fiber3Key(ctx); key != nil {
		behind, _ = ctx.Value(key).(context.Context)
	}
	return behind
}

func ginRequestContext(c any) context.Context {
	request, v := layoutOf(c).request, reflect.ValueOf(c)
	if request == nil || v.Kind() != reflect.Pointer || v.IsNil() {
		return nil
	}
	if r, ok := request.in(v.UnsafePointer()).(httpRequest); ok {
		return r.Context()
	}
	return nil
}

// fastRequest is a *fasthttp.RequestCtx.
type fastRequest interface {
	VisitUserValuesAll(visit func(key, value any))
}

var knownFiber3Key atomic.Value

// fiber3Key returns the private key of the request's context, once some ctx has had one. Fiber's own
// Context method will not do: it may write, and several goroutines may be using ctx.
func fiber3Key(ctx context.Context) any {
	if key := knownFiber3Key.Load(); key != nil {
		return key
	}
	(&walk{skipsWrappers: true}).follow(ctx, true, func(a ancestor) {
		if !a.pooled {
			return
		}
		v := reflect.ValueOf(a.ctx)
		if method := v.MethodByName("RequestCtx"); method.IsValid() {
			v = method.Call(nil)[0]
		}
		if r, ok := v.Interface().(fastRequest); ok && !v.IsZero() {
			r.VisitUserValuesAll(func(key, value any) {
				if _, ok := value.(context.Context); ok && key != nil && nameOf(reflect.TypeOf(key)) == fiber3KeyType {
					knownFiber3Key.Store(key)
				}
			})
		}
	})
	return knownFiber3Key.Load()
}

// Join returns ctx with the values of behind, where it has none of its own.
func Join(ctx, behind context.Context) context.Context { return &joined{ctx, behind} }

type joined struct {
	context.Context
	behind context.Context
}

func (j *joined) Value(key any) any {
	if value := j.Context.Value(key); value != nil {
		return value
	}
	return j.behind.Value(key)
}
