// Package request keeps what belongs to one request from being used after it.
// Web frameworks reuse a request's context and buffers as soon as its handler
// returns, so whatever outlives a call must hold copies of them, or let go.
//
// [Keep] does that for a context's values, and [CloneID] for an id. Everything
// here is safe for concurrent use.
package request

import (
	"context"
	"reflect"
	"slices"
)

// Keep returns a context with ctx's values and without its cancellation, for work that may
// outlive a call. end must be called before the call returns. What the work sees after that depends on ctx:
//
//   - If it is, wraps or carries one of pooledTypes, pooled is true, and every value is nil.
//   - Strings are copies, from the start.
//   - A router's parameters, and what a context of an unknown type answers, are read only while
//     the call lasts. Work that first asks for them later goes without, and the key is
//     remembered, so that later calls read it in time.
//   - Any other value is itself.
//
// [Lost] tells whether the work has gone without a value, or has held one that is reused.
func Keep(ctx context.Context) (kept context.Context, pooled bool, end func()) {
	v := &values{lender: ctx}
	v.outer, _ = ctx.Value(valuesKey{}).(*values)
	v.pooled = v.outer != nil && v.outer.pooled
	var behind []any // keys that a context of an unknown type may answer otherwise
	eachAncestor(ctx, func(a ancestor) {
		v.pooled = v.pooled || a.certain && a.pooled
		if v.asked == nil && !a.standard {
			v.unknown, v.asked = a.ctx, &a.asked
		}
		if a.key == nil {
			return
		}
		key, value := a.key.in(a.fields), a.val.in(a.fields)
		v.pooled = v.pooled || a.certain && holdsPooled(value)
		if v.routed == nil && layoutOf(value).route {
			v.routed, v.routeKey = a.ctx, key
		}
		if v.asked != nil {
			behind = append(behind, key)
		} else {
			v.answers = append(v.answers, answer{key: key, value: value})
		}
	})
	if v.asked != nil && !v.pooled {
		v.pooled = ctx.Value(ginKey) != nil
		for _, key := range slices.Concat(behind, v.asked.all()) {
			if !isComparable(key) || v.find(key) != nil {
				continue
			}
			if value, ok := tryValue(ctx, key); ok {
				v.answers = append(v.answers, answer{key: key, value: value})
			}
		}
	}
	for i := range v.answers {
		a := &v.answers[i]
		v.keep(a)
		if a.route && slices.Contains(askedRoutes.all(), a.key) {
			v.copyRoute(a)
		}
	}
	return context.WithoutCancel(v), v.pooled, v.end
}

// An answer is what a context has for a key.
type answer struct {
	key, value any
	route      bool // value is or holds a router's parameters
	lent       bool // value is reused once the request is over
	taken      bool // somebody has been given value
}

// keep copies a's strings, or else notes whether its value is reused.
func (v *values) keep(a *answer) {
	a.route = layoutOf(a.value).route || v.routeIn(a.value) != nil
	a.lent = a.route || holdsPooled(a.value)
	if kind := reflect.ValueOf(a.value).Kind(); !a.lent && (kind == reflect.String || kind == reflect.Struct) {
		a.value = CloneID(a.value) // Fiber's strings point into the request's buffer
	}
}

// routeIn returns the router's parameters that value has, if it is an *http.Request.
func (v *values) routeIn(value any) any {
	r, ok := value.(httpRequest)
	if !ok || v.routed == nil || !isHTTPRequest(reflect.TypeOf(r)) || reflect.ValueOf(r).IsNil() {
		return nil
	}
	if route := r.Context().Value(v.routeKey); layoutOf(route).route {
		return route
	}
	return nil
}

// askedRoutes are the keys under which fetches have asked for a router's parameters. No others are
// copied ahead, because a call on a goroutine that outlives its handler runs beside the router's writes.
var askedRoutes askedKeys

// copyRoute gives a its own copy of the parameters, unless the handler may have returned.
func (v *values) copyRoute(a *answer) {
	// Behind context.WithoutCancel, only routed tells that.
	if v.over() || v.routed != nil && v.routed.Err() != nil {
		return
	}
	var own any
	if route := v.routeIn(a.value); route == nil {
		own = snapshot(a.value)
	} else {
		ctx := context.WithValue(a.value.(httpRequest).Context(), v.routeKey, snapshot(route))
		own = reflect.ValueOf(a.value).MethodByName("WithContext").Call([]reflect.Value{reflect.ValueOf(ctx)})[0].Interface()
	}
	if !v.over() {
		a.value, a.lent = own, false
	}
}

func isComparable(key any) bool { return key != nil && reflect.ValueOf(key).Comparable() }
