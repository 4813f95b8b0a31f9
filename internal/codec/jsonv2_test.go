//go:build goexperiment.jsonv2

package codec

import (
	"encoding/json"
	"reflect"
	"testing"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	streamed struct{ list []int }
	// An appended has no marshaler but AppendText.
	appended struct{ text string }
	shouted  string
	// twoWays has the marshalers of both releases, and oldWay only those of the first.
	twoWays struct{ N int }
	oldWay  struct{ N int }
)

func (s streamed) MarshalJSONTo(e *jsontext.Encoder) error { return jsonv2.MarshalEncode(e, s.list) }
func (s *streamed) UnmarshalJSONFrom(d *jsontext.Decoder) error {
	return jsonv2.UnmarshalDecode(d, &s.list)
}

func (a appended) AppendText(b []byte) ([]byte, error) { return append(b, a.text...), nil }
func (a *appended) UnmarshalText(b []byte) error       { a.text = string(b); return nil }

func (s shouted) MarshalJSONTo(e *jsontext.Encoder) error {
	return e.WriteToken(jsontext.String(string(s) + "!"))
}

func (twoWays) MarshalJSON() ([]byte, error)            { return []byte("1"), nil }
func (twoWays) MarshalJSONTo(e *jsontext.Encoder) error { return e.WriteToken(jsontext.Int(1)) }
func (oldWay) MarshalJSON() ([]byte, error)             { return []byte("1"), nil }

func TestMarshalersOfV2(t *testing.T) {
	require.True(t, onV2)
	assert.Equal(t, []streamed{{[]int{1}}}, *roundTrip(t, mustFor[[]streamed](t, nil), []streamed{{[]int{1}}}))
	assert.False(t, copies[struct{ S streamed }](t, nil))
	assert.False(t, copies[*streamed](t, Default{}))
	assert.Empty(t, lost(t, nil, streamed{[]int{1}}))
	assert.Equal(t, appended{"a"}, *roundTrip(t, mustFor[appended](t, nil), appended{"a"}))
	assert.Equal(t, `"a!"`, mustEncode(t, mustFor[shouted](t, nil), "a").Payload)
	assert.Equal(t, []string{"Note"}, lost(t, nil, struct {
		streamed
		Note string
	}{streamed{[]int{1}}, "a"}))

	assert.NotEqual(t, shapeOf[struct{ A int }](t, nil), shapeOf[onlyV2](t, nil))
	assert.Equal(t, shapeOf[oldWay](t, nil), shapeOf[twoWays](t, nil))
	assert.Equal(t, "raw", mustFor[json.Number](t, nil).Name(), "as in other builds")
}

func TestTagsOfV2(t *testing.T) {
	shapes := map[string]bool{}
	tags := []string{"", "€", ",inline", ",embed", ",unknown", ",format:hex", ",format:base32"}
	for _, tag := range tags {
		f := reflect.StructField{Name: "A", Type: rawMessageType, Tag: reflect.StructTag(`json:"` + tag + `"`)}
		shapes[shape(reflect.StructOf([]reflect.StructField{f}), jsonView)] = true
	}
	assert.Len(t, shapes, len(tags))
	assert.Equal(t, shapeOf[Inner](t, nil), shapeOf[struct {
		Inner `json:",inline"`
	}](t, nil), "it is inlined in every build")

	type open struct {
		Inlined  map[string]any `json:",inline"` // Go 1.26 knows this tag, and Go 1.27 the next
		Embedded map[string]any `json:",embed"`
	}
	v := open{map[string]any{"a": json.Number("9007199254740993")}, map[string]any{"b": []any{"c"}}}
	assert.Equal(t, v, *roundTrip(t, mustFor[open](t, nil), v))
	assert.Empty(t, lost(t, nil, v))
	copied(t, v)
}
