package codec

import (
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

type (
	// A document is built as a bson.D is, and an objectID as its ObjectID.
	document []element
	element  struct {
		Key   string
		Value any
	}
	objectID [2]byte
	// Each of these holds its members in another way.
	attributes map[string]any
	ordered    struct{ members map[string]any }
	indirect   struct{ members *[]any }
	set        map[any]bool
	salted     struct{ Value any }
	reshaped   struct{ Value any }
	// These have an unmarshaler only.
	column  map[string]any
	checked struct{ Extra map[string]any }
)

func (objectID) MarshalJSON() ([]byte, error) { return []byte(`"0102"`), nil }

func (d document) MarshalJSON() ([]byte, error)    { return json.Marshal([]element(d)) }
func (d *document) UnmarshalJSON(b []byte) error   { return json.Unmarshal(b, (*[]element)(d)) }
func (a attributes) MarshalJSON() ([]byte, error)  { return json.Marshal(map[string]any(a)) }
func (a *attributes) UnmarshalJSON(b []byte) error { return json.Unmarshal(b, (*map[string]any)(a)) }
func (o ordered) MarshalJSON() ([]byte, error)     { return json.Marshal(o.members) }
func (o *ordered) UnmarshalJSON(b []byte) error    { return json.Unmarshal(b, &o.members) }
func (i indirect) MarshalJSON() ([]byte, error)    { return json.Marshal(i.members) }
func (i *indirect) UnmarshalJSON(b []byte) error   { return json.Unmarshal(b, &i.members) }
func (s salted) MarshalJSON() ([]byte, error)      { return json.Marshal([]any{s.Value, rand.Text()}) }
func (s *salted) UnmarshalJSON(b []byte) error     { return json.Unmarshal(b, &[]any{&s.Value}) }
func (r reshaped) MarshalJSON() ([]byte, error)    { return json.Marshal(r.Value) }
func (r *reshaped) UnmarshalJSON([]byte) error     { r.Value = document{}; return nil }
func (s set) MarshalJSON() ([]byte, error)         { return json.Marshal(slices.Collect(maps.Keys(s))) }

func (c *column) UnmarshalJSON(b []byte) error { return json.Unmarshal(b, (*map[string]any)(c)) }

func (c *checked) UnmarshalJSON(b []byte) error {
	type plain checked
	return json.Unmarshal(b, (*plain)(c))
}

func (s *set) UnmarshalJSON(b []byte) error {
	var members []any
	err := json.Unmarshal(b, &members)
	*s = set{}
	for _, m := range members {
		(*s)[m] = true
	}
	return err
}

func TestMarshalerThatChangesWhatAnInterfaceHolds(t *testing.T) {
	const large = int64(1<<53 + 1)
	for _, c := range []Custom{nil, Default{}} {
		for _, held := range []any{objectID{1, 2}, &objectID{1, 2}, time.Now(), []byte("classified"), line{}} {
			assert.Equal(t, []string{"[].Value"}, lost(t, c, document{{"a", "b"}, {"classified", held}}), "%T", held)
		}
		assert.Equal(t, []string{"[].Value"}, lost(t, c, document{{"n", large}}))
	}
	assert.Equal(t, []string{"Doc[].Value[][]"},
		lost(t, nil, struct{ Doc *document }{&document{{"n", []any{map[string]any{"classified": uint64(large)}}}}}))
	assert.Equal(t, []string{"[].Value[]"}, lost(t, nil, document{{"in", []objectID{{1, 2}}}}))
	assert.Equal(t, []string{"[].Value[]"}, lost(t, nil, document{{"in", [1]int64{large}}}))
	assert.Equal(t, []string{"Value"}, lost(t, nil, reshaped{map[string]any{"id": objectID{}}}))
	assert.Equal(t, []string{"[]"}, lost(t, nil, attributes{"classified": time.Now()}))
	assert.Equal(t, []string{"members[]"}, lost(t, nil, ordered{map[string]any{"classified": objectID{}}}))
	assert.Equal(t, []string{"[]"}, lost(t, nil, []indirect{{&[]any{large}}}))
}

func TestUnmarshalerThatChangesWhatAnInterfaceHolds(t *testing.T) {
	const large = int64(1<<53 + 1)
	assert.Equal(t, []string{"[]"}, lost(t, nil, column{"classified": large}))
	assert.Equal(t, []string{"Extra[]"}, lost(t, nil, checked{Extra: map[string]any{"classified": time.Now()}}))
	assert.Empty(t, lost(t, nil, []checked{{}, {map[string]any{"n": 1, "s": "a"}}}))
}

func TestMarshalerThatKeepsWhatAnInterfaceHolds(t *testing.T) {
	assert.Empty(t, lost(t, nil, document{{"s", "a"}, {"n", int64(1 << 53)}, {"f", 1.5}, {"nil", nil}, {"list", []string{"a"}}}))
	assert.Empty(t, lost(t, nil, []attributes{nil, {}, {"a": true}}))
	assert.Empty(t, lost(t, nil, indirect{&[]any{1, "a"}}))
	assert.Empty(t, lost(t, nil, salted{"a"}))
	members := set{}
	for i := range 3 {
		members[strconv.Itoa(i)] = true
	}
	assert.Empty(t, lost(t, nil, slices.Repeat([]set{members}, 100)))
}
