package codec

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/corralcache/corral/internal/entry"
)

// encode is the default codec's encoder. p points to a value of t.
func (t *Type) encode(p any) (entry.Kind, string, error) {
	switch v := reflect.ValueOf(p).Elem(); {
	case t.raw && v.Kind() == reflect.String:
		// Some web frameworks make strings of buffers that they use again.
		return entry.Value, strings.Clone(v.String()), nil
	case t.raw && v.IsNil():
		return entry.Nil, "", nil
	case t.raw:
		return entry.Value, string(v.Bytes()), nil
	case v.Kind() == reflect.Interface && !v.IsNil():
		if err := typeOf(v.Elem().Type()).json.refusal; err != nil {
			return entry.Value, "", err
		}
	}
	payload, err := marshal(p)
	return entry.Value, payload, err
}

// decode is the default codec's decoder. p points to a zero value of t.
func (t *Type) decode(payload string, p any) error {
	switch v := reflect.ValueOf(p).Elem(); {
	case !t.raw:
		return t.decoder.decode(payload, p)
	case v.Kind() == reflect.String:
		v.SetString(payload)
	default:
		v.SetBytes([]byte(payload))
	}
	return nil
}

// Default is the default codec for use inside another. The entry then names
// the outer codec, so a first byte says which form the rest has.
type Default struct{}

const (
	formJSON     = 'j'
	formString   = 's'
	formBytes    = 'b'
	formNilBytes = 'n'
)

// Name implements [Custom].
func (Default) Name() string { return "default" }

// View implements [Known].
func (Default) View() *View { return jsonView }

// Marshal implements [Custom].
func (Default) Marshal(v any) ([]byte, error) {
	if number, ok := v.(json.Number); ok {
		v = &number // a string to Go, but it may be what an interface held
	}
	p := reflect.ValueOf(Addressed(v))
	t := typeOf(p.Type().Elem())
	if t.json.refusal != nil {
		return nil, t.json.refusal
	}
	kind, payload, err := t.encode(p.Interface())
	form := byte(formBytes)
	switch {
	case !t.raw:
		form = formJSON
	case kind == entry.Nil:
		form = formNilBytes
	case p.Elem().Kind() == reflect.String:
		form = formString
	}
	return append([]byte{form}, payload...), err
}

// Unmarshal implements [Custom].
func (Default) Unmarshal(data []byte, v any) error {
	p := reflect.ValueOf(v)
	if p.Kind() != reflect.Pointer || p.IsNil() || len(data) == 0 {
		return fmt.Errorf("cannot decode %d bytes into a %T", len(data), v)
	}
	t, form, rest := typeOf(p.Type().Elem()), data[0], data[1:]
	dynamic := isAny(t.typ) // Marshal saw only what the interface held
	switch {
	case form == formJSON && (!t.raw || t.typ == numberType):
		return t.decoder.decode(string(rest), v)
	case (form == formString || form == formBytes) && t.raw:
		return t.decode(string(rest), v)
	case form == formNilBytes && (t.raw || dynamic):
		p.Elem().SetZero()
	case form == formString && dynamic:
		p.Elem().Set(reflect.ValueOf(string(rest)))
	case form == formBytes && dynamic:
		p.Elem().Set(reflect.ValueOf(append([]byte{}, rest...)))
	default:
		return fmt.Errorf("a payload of form %q is not a %s", form, t)
	}
	return nil
}

// Addressed returns a pointer to a copy of v, through which an encoder reaches
// the marshalers that have pointer receivers.
func Addressed(v any) any {
	if v == nil {
		return new(any)
	}
	p := reflect.New(reflect.TypeOf(v))
	p.Elem().Set(reflect.ValueOf(v))
	return p.Interface()
}
