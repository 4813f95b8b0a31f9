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
//   - A router's parameters and strings are copies, from the start.
//   - A context of an unknown type gives what it gave during the call, for the keys that are
//     known to be wanted. For other keys it is asked, and watched for signs of reuse.
//   - Any other value is itself, and is watched if its type is made to be reused.
//
// [Lost] tells whether the work has gone without a value, or has been given one that was then reused.
func Keep(ctx context.Context) (kept context.Context, pooled bool, end func()) {
	v := &values{lender: ctx}
	v.outer, _ = ctx.Value(valuesKey{}).(*values)
	v.pooled = v.outer != nil && v.outer.pooled
	var behind []any // keys that a context of an unknown type may answer otherwise
	eachAncestor(ctx, func(a ancestor) {
		switch {
		case a.pooled:
			v.pooled = v.pooled || a.certain
			v.unknown = append(v.unknown, alreadyReused(a.ctx))
		case !a.standard:
			v.unknown = append(v.unknown, watchContext(a)...)
		case a.key != nil:
			key, value := a.key.in(a.fields), a.val.in(a.fields)
			if layoutOf(value).route && v.routed == nil {
				v.routed = a.ctx
			}
			if v.pooled = v.pooled || a.certain && holdsPooled(value); v.asked != nil {
				behind = append(behind, key)
			} else {
				v.answers = append(v.answers, v.keep(key, value))
			}
		}
		if v.asked == nil && !a.standard {
			v.asked = &a.asked
		}
	})
	if v.asked != nil && !v.pooled {
		v.pooled = ctx.Value(ginKey) != nil
		for _, key := range slices.Concat(behind, v.asked.all()) {
			if !isComparable(key) || v.find(key) != nil {
				continue
			}
			if value, ok := tryValue(ctx, key); ok {
				v.answers = append(v.answers, v.keep(key, value))
			}
		}
	}
	v.rerouteRequests()
	return context.WithoutCancel(v), v.pooled, v.end
}

// An answer is what a context has for a key.
type answer struct {
	key, value any
	route      bool   // value is or holds a copy of a router's parameters
	watch      *watch // nil if value cannot be reused
	taken      bool   // somebody has been given value
}

// keep returns an answer that may outlive the call.
func (v *values) keep(key, value any) answer {
	a := answer{key: key, value: value}
	switch kind := reflect.ValueOf(value).Kind(); {
	case layoutOf(value).route:
		// Behind context.WithoutCancel, only routed tells that the handler may have returned.
		if !v.over() && (v.routed == nil || v.routed.Err() == nil) {
			if route := snapshot(value); !v.over() {
				return answer{key: key, value: route, route: true}
			}
		}
		a.watch = alreadyReused(value)
	case kind == reflect.String, kind == reflect.Struct && !holdsPooled(value):
		a.value = CloneID(value) // Fiber's strings point into the request's buffer
	default:
		a.watch = watchValue(value)
	}
	return a
}

// rerouteRequests gives the copied parameters to each *http.Request among the values.
func (v *values) rerouteRequests() {
	for _, route := range v.answers {
		for i := 0; route.route && i < len(v.answers); i++ {
			a := &v.answers[i]
			r, ok := a.value.(httpRequest)
			if ok && isHTTPRequest(reflect.TypeOf(r)) && !reflect.ValueOf(r).IsNil() && layoutOf(r.Context().Value(route.key)).route {
				ctx := context.WithValue(r.Context(), route.key, v.find(route.key).value)
				a.value, a.watch = reflect.ValueOf(snapshot(r)).MethodByName("WithContext").Call([]reflect.Value{reflect.ValueOf(ctx)})[0].Interface(), nil
				a.route = true
			}
		}
	}
}

func isComparable(key any) bool { return key != nil && reflect.ValueOf(key).Comparable() }
