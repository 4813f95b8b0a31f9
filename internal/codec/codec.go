// Package codec turns values into payloads and back, and knows what a codec
// makes of each Go type: its shape, how to copy it, and what it loses.
//
// No payload shares memory with the value that it was made from, and no value
// that Decode or Copy returns shares anything mutable with another. A codec's
// panic becomes an error. All of it is safe for concurrent use.
package codec

import (
	"encoding/binary"
	"fmt"
	"reflect"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/entry"
)

// Custom is a codec other than the default one.
type Custom interface {
	Name() string
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// A Wrapper is a codec that compresses the payloads of another.
type Wrapper interface {
	Inner() Custom
	// Unwrap returns the inner codec's payload, which may be a part of payload.
	Unwrap(payload []byte) ([]byte, error)
}

// The IDs of the two built-in codecs.
var (
	JSON = ID("json")
	Raw  = ID("raw")
)

// ID is what an entry records of its codec's name.
func ID(name string) uint32 { return uint32(xxhash.Sum64String(name)) }

// Of encodes and decodes values of type T.
type Of[T any] struct {
	ID     uint32
	Type   *Type
	plan   *plan
	custom Custom
}

// For returns custom as a codec for T, or the default one if custom is nil.
// It allocates only the first time.
func For[T any](custom Custom) (Of[T], error) {
	return of[T](typeOf(reflect.TypeFor[T]()), custom)
}

func of[T any](t *Type, custom Custom) (Of[T], error) {
	c := Of[T]{ID: JSON, Type: t, plan: t.json, custom: custom}
	switch {
	case custom != nil:
		c.ID, c.plan = ID(custom.Name()), t.planFor(ViewOf(custom))
	case t.raw:
		c.ID = Raw
	}
	return c, c.plan.refusal
}

// Name returns the codec's name.
func (c Of[T]) Name() string {
	switch {
	case c.custom != nil:
		return c.custom.Name()
	case c.Type.raw:
		return "raw"
	default:
		return "json"
	}
}

// Shape is what a Loader's entries record in place of ID: a hash of the codec's
// name and of T as the codec sees it. It is the same in every build.
func (c Of[T]) Shape() uint32 {
	if c.custom == nil && c.Type.raw {
		return c.ID
	}
	var both [12]byte
	binary.BigEndian.PutUint32(both[:], c.ID)
	binary.BigEndian.PutUint64(both[4:], c.plan.fingerprint())
	return uint32(xxhash.Sum64(both[:]))
}

// Wrote reports whether the codec, or one that it wraps, has written e for a type of
// T's shape. Unless byShape is set, an entry that records no shape will do too.
func (c Of[T]) Wrote(e *entry.Entry, byShape bool) bool {
	if e.Codec == c.ID && !byShape || (e.Shaped || byShape) && e.Codec == c.Shape() {
		return true
	}
	if c.custom == nil {
		return c.Type.readsOtherForm(e) && (c.Type.raw || !byShape)
	}
	inner, ok := c.inner()
	return ok && inner.Wrote(e, byShape)
}

// inner returns the codec that c wraps, if it wraps one.
func (c Of[T]) inner() (inner Of[T], ok bool) {
	w, ok := c.custom.(Wrapper)
	if !ok {
		return inner, false
	}
	custom := w.Inner()
	if _, isDefault := custom.(Default); isDefault {
		custom = nil // on its own, the default codec has another name and other payloads
	}
	inner, _ = of[T](c.Type, custom) // it has c's view, and so refuses no more than c
	return inner, true
}

// writerOf returns the codec that has written e: c, or one that it wraps.
func (c Of[T]) writerOf(e *entry.Entry) Of[T] {
	if _, wraps := c.custom.(Wrapper); wraps && e.Codec != c.ID && e.Codec != c.Shape() {
		inner, _ := c.inner()
		return inner.writerOf(e)
	}
	return c
}

// Error is a failure to encode or decode. Codecs quote values in their errors,
// so only Summary may be logged.
type Error struct {
	Summary string
	cause   error
}

func (e *Error) Error() string { return e.Summary + ": " + e.cause.Error() }
func (e *Error) Unwrap() error { return e.cause }

// describe is deferred: it turns *err, or a codec's panic, into an *Error.
func (c Of[T]) describe(verb string, err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("the codec panicked: %v", p)
	}
	if *err != nil {
		*err = &Error{fmt.Sprintf("cannot %s a %s (%T)%s", verb, c.Type, *err, c.plan.advice), *err}
	}
}

// Fits returns an error if e is too large to store.
func (c Of[T]) Fits(e *entry.Entry) error {
	if len(e.Payload) <= entry.MaxPayload {
		return nil
	}
	return &Error{
		fmt.Sprintf("cannot store a %s of %d bytes", c.Type, len(e.Payload)),
		fmt.Errorf("the size limit is %d bytes", entry.MaxPayload),
	}
}

// Encode returns an entry that holds v.
func (c Of[T]) Encode(v T) (e entry.Entry, err error) {
	defer c.describe("encode", &err)
	e = entry.Entry{Kind: entry.Value, Codec: c.ID}
	switch {
	case c.custom != nil:
		var data []byte
		data, err = c.custom.Marshal(c.elem(&v).Interface())
		e.Payload = string(data)
	case c.Type.raw && c.ID == JSON:
		e.Payload, err = marshal(c.Pointer(&v))
	default:
		e.Kind, e.Payload, err = c.Type.encode(c.Pointer(&v))
	}
	return e, err
}

// Decode returns the value in e, which the codec [Of.Wrote].
func (c Of[T]) Decode(e *entry.Entry) (v *T, err error) {
	defer c.describe("decode", &err)
	v, p := c.new()
	switch c := c.writerOf(e); {
	case e.Kind == entry.Nil:
	case c.custom == nil && c.Type.readsOtherForm(e):
		err = decodeOtherForm(e, p)
	case c.custom == nil:
		err = c.Type.decode(e.Payload, p)
	case c.plan.view == unknownView: // it may keep or change the bytes
		err = c.custom.Unmarshal([]byte(e.Payload), p)
	default:
		err = c.custom.Unmarshal(readOnly(e.Payload), p)
	}
	return v, err
}
