package codec

import (
	"encoding/json"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/corralcache/corral/internal/entry"
)

// The default codec has two forms for a string or a []byte: raw, and JSON if an interface
// held it. This file is for a type that meets the form that is not its own.

// bytesMark starts the JSON of a []byte in an interface. JSON's decoders skip
// it, and without it nothing would tell base64 from text. Earlier releases do not write it.
const bytesMark = " "

// Held returns what an interface holds. A pointer to a string or a []byte counts as what it
// points to, whose JSON it has, so that the two share entries as a struct and its pointer do.
func Held(value any) reflect.Value {
	v := reflect.ValueOf(value)
	if v.Kind() == reflect.Pointer && !v.IsNil() && typeOf(v.Type().Elem()).raw {
		return v.Elem()
	}
	return v
}

// ForHeld returns the codec for v, which an interface held. It writes a string or a
// []byte as JSON, in which earlier releases look for it, unless that would change it.
func ForHeld(v reflect.Value, custom Custom) (Of[Untyped], error) {
	c, refusal := ForType(v.Type(), custom)
	if custom == nil && (v.Kind() != reflect.String || utf8.ValidString(v.String())) {
		c.ID = JSON
	}
	return c, refusal
}

// marshal returns the JSON of what p points to, by pointer to reach pointer-receiver marshalers.
func marshal(p any) (payload string, err error) {
	data, err := json.Marshal(p)
	v := reflect.ValueOf(p).Elem()
	if v.Kind() == reflect.Interface {
		v = Held(v.Interface())
	}
	if v.IsValid() && isBytes(v.Type()) && typeOf(v.Type()).raw {
		return bytesMark + freeze(data), err
	}
	return freeze(data), err
}

// readsOtherForm reports whether e holds a value of t in the form that t does not write.
func (t *Type) readsOtherForm(e *entry.Entry) bool {
	if !t.raw || e.Codec != JSON {
		return e.Codec == Raw && isAny(t.typ)
	}
	// A local copy may have dropped its payload, and is then told by its value's type.
	return e.Payload == "" || strings.HasPrefix(e.Payload, bytesMark) || e.Payload[0] == '"' && !isBytes(t.typ)
}

// decodeOtherForm fills the zero value that p points to.
func decodeOtherForm(e *entry.Entry, p any) (err error) {
	switch v := reflect.ValueOf(p).Elem(); {
	case e.Codec == Raw:
		v.Set(reflect.ValueOf(e.Payload))
	case v.Kind() == reflect.String && strings.HasPrefix(e.Payload, bytesMark):
		var data []byte
		err = json.Unmarshal(readOnly(e.Payload), &data)
		v.SetString(freeze(data))
	default:
		err = json.Unmarshal(readOnly(e.Payload), p)
	}
	return err
}
