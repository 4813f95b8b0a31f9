package corralcodec_test

import (
	"database/sql"
	"fmt"
	"maps"
	"math"
	"math/big"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/corralcache/corral/corralcodec"
	"github.com/corralcache/corral/internal/codec"
)

type Base struct{ ID int }

func TestMessagePackValues(t *testing.T) {
	type login struct {
		Text     string
		Home     *url.URL
		Password string `json:"-"`
		Big      big.Int
		Infinity float64
	}
	s := newService(t, corralcodec.MessagePack())
	survives(s, "product", &product{7, []string{"a"}})
	s.golden("product", "msgpack", "82a2494407a47461677391a161")
	survives[*product](s, "nil", nil)
	survives[any](s, "nil interface", nil)
	survives(s, "empty", []product{})
	survives(s, "string", "\xff")
	survives(s, "what JSON loses", login{"\xff", &url.URL{Scheme: "ftp", User: url.UserPassword("a", "b"), Host: "h"}, "p", *big.NewInt(5), math.Inf(1)})
	now := time.Now().In(time.FixedZone("IST", 19800))
	for _, got := range answers(s, "time", now) {
		assert.Equal(t, time.Unix(0, now.UnixNano()), got)
	}
	assert.Empty(t, s.logged())
}

func TestMessagePackCallersShareNothing(t *testing.T) {
	s := newService(t, corralcodec.MessagePack())
	for _, got := range answers(s, "k", &product{Tags: []string{"a"}}) {
		require.Equal(t, "a", got.Tags[0])
		got.Tags[0] = "changed"
	}
	survives(s, "k", &product{Tags: []string{"a"}})

	assert.True(t, codecFor[map[int][]*product](t, corralcodec.MessagePack()).Copies())
	assert.False(t, codecFor[[]any](t, corralcodec.MessagePack()).Copies(), "it may hold a registered extension")
	assert.False(t, codecFor[struct{ hidden []int }](t, corralcodec.MessagePack()).Copies(), "a registered decoder may set it")
	assert.False(t, codecFor[*url.URL](t, corralcodec.MessagePack()).Copies())
}

func TestMessagePackDamagedPayloads(t *testing.T) {
	s := newService(t, corralcodec.MessagePack())
	for name, payload := range map[string]string{
		"empty": "", "cut": "\x92\x01", "trailing": "\x91\x01\x01", "no such code": "\xc1",
		"huge array": "\xdd\xff\xff\xff\xff", "huge map": "\x91\xdf\xff\xff\xff\xff", "huge string": "\x91\xdb\xff\xff\xff\xff",
		"deep": strings.Repeat("\x91", 10_001) + "\x01",
	} {
		repairs(s, name, payload, []any{"a"})
	}
}

func TestMessagePackCycleIsUnstorable(t *testing.T) {
	type node struct {
		Parent *node `json:"-"`
	}
	s, cycle := newService(t, corralcodec.MessagePack()), &node{}
	cycle.Parent = cycle
	got, err := fetch(s, "k", cycle)
	require.NoError(t, err)
	assert.Same(t, cycle, got)
	assert.Contains(t, s.logged(), "tooDeep")
}

func TestMessagePackEmbeddedPointer(t *testing.T) {
	type named struct {
		*Base `msgpack:",noinline"`
	}
	s := newService(t, corralcodec.MessagePack())
	_, err := fetch(s, "k", []struct{ *Base }{})
	require.ErrorContains(t, err, "noinline")
	survives(s, "k", []named{{&Base{1}}, {}})
}

func TestMessagePackFieldsAreTheLibrarys(t *testing.T) {
	type (
		Other   struct{ ID, B int }
		private struct{ C int }
	)
	for _, v := range []any{
		product{},
		struct {
			Base
			private
			Skipped int `msgpack:"-"`
			Renamed int `msgpack:"r,alias:old" json:"j"`
			hidden  int
		}{},
		struct {
			Base
			Other
		}{},
		struct {
			Base
			Other `msgpack:",inline"`
		}{},
		struct {
			Base `msgpack:"b,noinline"`
		}{},
		struct {
			time.Time
			*big.Int
			url.URL
		}{},
	} {
		data, err := corralcodec.MessagePack().Marshal(v)
		require.NoError(t, err)
		var stored map[string]any
		require.NoError(t, msgpack.Unmarshal(data, &stored))
		var names []string
		fields, _ := codec.ViewOf(corralcodec.MessagePack()).Fields(reflect.TypeOf(v))
		for _, f := range fields {
			names = append(names, f.Name)
		}
		assert.ElementsMatch(t, slices.Collect(maps.Keys(stored)), names, "%T", v)
	}
}

func TestMessagePackShapes(t *testing.T) {
	type (
		same struct {
			Labels []string `msgpack:"tags" json:"other"`
			Base
		}
		untagged struct {
			ID   int
			Tags []string
		}
		ab struct {
			_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the library reads its tag
			A, B     int
		}
		ba struct {
			_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the library reads its tag
			B, A     int
		}
	)
	c := corralcodec.MessagePack()
	assert.Equal(t, "22488088", fmt.Sprintf("%08x", shapeOf[product](t, c)))
	assert.Equal(t, shapeOf[product](t, c), shapeOf[*same](t, c))
	assert.NotEqual(t, shapeOf[product](t, c), shapeOf[untagged](t, c))
	assert.NotEqual(t, shapeOf[ab](t, c), shapeOf[ba](t, c))
}

// warning returns what is logged when v is cached under MessagePack.
func warning[T any](t *testing.T, v T) string {
	s := newService(t, corralcodec.MessagePack())
	_, err := fetch(s, "k", v)
	require.NoError(t, err)
	return s.logged()
}

func TestMessagePackWarnsOfADateThatChanges(t *testing.T) {
	// Midnight in a zone east of this machine's, wherever that is.
	_, here := time.Date(1990, 3, 1, 0, 0, 0, 0, time.Local).Zone()
	date := time.Date(1990, 3, 1, 0, 0, 0, 0, time.FixedZone("", here+5*3600))
	assert.Contains(t, warning(t, struct{ Born time.Time }{date}), "field=Born ")
	assert.Contains(t, warning(t, []sql.NullTime{{Time: date, Valid: true}}), "field=[].Time ")
	assert.Contains(t, warning(t, map[string]any{"born": &date}), "field=[] ")
	assert.Contains(t, warning(t, map[time.Time]int{date: 1}), "field=[key] ")

	assert.Empty(t, warning(t, []time.Time{
		{}, date.Add(time.Second), time.Date(1990, 3, 1, 0, 0, 0, 0, time.Local), time.Date(1990, 3, 1, 0, 0, 0, 0, time.FixedZone("", here-5*3600)),
	}), "only a date that changes its day")
}

func TestMessagePackWarnsOfIntegersInAnInterface(t *testing.T) {
	for _, n := range []any{5, 200, 70000, -1, uint(5), new(5)} {
		assert.Contains(t, warning(t, []any{n}), "field=[] ", "%T", n)
	}
	assert.Contains(t, warning(t, []any{[]int{5}}), "field=[][] ")
	assert.Contains(t, warning(t, map[any]string{5: "a"}), "field=[key] ")
	s := newService(t, corralcodec.MessagePack())
	survives(s, "keys", map[any]string{int64(5): "a", "b": "c"})
	survives(s, "k", []any{int64(5), int64(200), int64(70000), uint64(5), int32(5), 1.0, float32(1)})
	assert.Empty(t, s.logged())
}

func TestMessagePackNamesTheInterfaceThatItCannotDecode(t *testing.T) {
	type (
		section struct{ Extra map[string]any }
		report  struct {
			Title    string
			Counts   any
			Sections []section
		}
	)
	const advice = " holds a map whose keys are not strings, give it a concrete type"
	assert.Contains(t, warning(t, report{Counts: map[int]int{1: 2}}), "if corralcodec_test.report.Counts or corralcodec_test.section.Extra"+advice)
	assert.Contains(t, warning(t, []any{map[bool]int{true: 2}}), "if []interface {}"+advice)
}
