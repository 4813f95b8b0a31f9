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
// it, and without it nothing would tell base64 from text.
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

func (t *Type) encodeOtherForm(p any) (payload string, err error) {
	data, err := json.Marshal(p)
	if isBytes(t.typ) {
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
	var value any = e.Payload
	switch {
	case e.Codec == Raw:
	case strings.HasPrefix(e.Payload, bytesMark):
		value, err = unmarshal[[]byte](e.Payload)
	default:
		value, err = unmarshal[string](e.Payload)
	}
	v := reflect.ValueOf(p).Elem()
	v.Set(reflect.ValueOf(value).Convert(v.Type()))
	return err
}

func unmarshal[T string | []byte](payload string) (v T, err error) {
	err = json.Unmarshal(readOnly(payload), &v)
	return v, err
}
