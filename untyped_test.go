package corral_test

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// finds sets written, and checks that each kind of read for an R gets want.
func finds[W, R any](t *testing.T, c *corral.Cache, written W, want R) {
	t.Helper()
	require.NoError(t, corral.Set(bg, c, "k", written, time.Hour))
	for range 2 {
		got, found, err := corral.Get[R](bg, c, "k")
		require.NoError(t, err)
		assert.True(t, found)
		assert.Equal(t, want, got)
		assert.Equal(t, outcome[R]{value: want}, <-begin(bg, c, "k", failing[R]))
		assert.Equal(t, outcome[R]{value: want}, <-beginTake(bg, c, "k", failing[R]))
	}
}

func misses[R any](t *testing.T, c *corral.Cache, written any) {
	t.Helper()
	require.NoError(t, corral.Set(bg, c, "k", written, time.Hour))
	_, _, err := corral.Get[any](bg, c, "k") // which leaves a local copy
	require.NoError(t, err)
	got, found, err := corral.Get[R](bg, c, "k")
	require.NoError(t, err)
	assert.False(t, found, got)
}

// celsius has marshalers that only a pointer reaches.
type celsius struct{ Degrees int }

func (c *celsius) MarshalJSON() ([]byte, error)    { return json.Marshal(c.Degrees) }
func (c *celsius) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.Degrees) }

func TestInterfacesShareEntriesWithWhatTheyHold(t *testing.T) {
	type (
		label string
		octet byte
	)
	for _, localBytes := range []int64{0, 1 << 20} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c := f.instance(corral.WithLocal(localBytes))
			pass(time.Second)
			for _, text := range []string{"", "abcd", ` "<é>"`, "null", "\xff"} {
				finds[any](t, c, text, text)
				finds[any](t, c, label(text), label(text))
				finds[any, any](t, c, text, text)
				finds[string, any](t, c, text, text)
				finds[any](t, c, []byte(text), []byte(text))
				finds[any](t, c, []byte(text), text)
				finds[any](t, c, &text, text)
				finds[any](t, c, new([]byte(text)), []byte(text))
			}
			finds[any](t, c, new("text"), new("text"))
			finds[any](t, c, new([]byte("text")), new([]byte("text")))
			finds[any](t, c, []byte(nil), []byte(nil))
			finds[[]byte, any](t, c, nil, nil)
			finds[any](t, c, json.Number("1"), 1)
			finds[any](t, c, new(newBasket()), newBasket())
			finds[any](t, c, []octet{1}, []octet{1})
			finds[any](t, c, celsius{20}, celsius{20})
			assert.Empty(t, f.log.String())

			misses[[]byte](t, c, "abcd") // which is base64 too
			misses[string](t, c, nil)
			misses[string](t, c, 1)
			misses[string](t, c, newBasket())
		})
	}
}

// Every release writes and reads a string or a []byte in an interface as JSON.
func TestInterfacesKeepTheirForm(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithLocal(1 << 20))
		pass(time.Second)
		finds[any, any](t, c, []byte("AB"), "QUI=")
		assert.Equal(t, ` "QUI="`, f.stored("k").Payload)

		get[any](t, c, "fetched", time.Hour, fetchOf[any]([]byte("AB")))
		assert.Equal(t, "AB", get(t, c, "fetched", time.Hour, failing[string]))

		require.ErrorContains(t, corral.Set[any](bg, c, "k", struct{ hidden int }{}, time.Hour), "no exported field")
		assert.Empty(t, f.stored("k").Payload, "a Set that fails deletes the old value")

		require.NoError(t, corral.Set[any](bg, c, "k", "text", time.Hour))
		assert.Equal(t, `"text"`, f.stored("k").Payload)
		names, err := corral.NewLoader(c, func(key string) string { return key }, time.Hour,
			func(context.Context, string) (string, error) { return "", errOrigin })
		require.NoError(t, err)
		before := c.Stats().LocalHits
		for range 3 {
			got, err := names.Get(bg, "k")
			require.NoError(t, err)
			assert.Equal(t, "text", got)
		}
		assert.Equal(t, before+2, c.Stats().LocalHits)
	})
}

func TestSetOfAnInterfaceTakesTheTagsOfWhatItHolds(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithTags(func(b basket) []string { return b.Items }))
		require.NoError(t, corral.Set[any](bg, c, "k", newBasket(), time.Hour))
		assert.Equal(t, []string{"tea"}, f.tagsOf("k"))
		require.ErrorContains(t, corral.Set[any](bg, c, "k", 1, time.Hour), "of type int")
		require.ErrorContains(t, corral.Set[any](bg, c, "", 1, time.Hour), "key is empty")

		byKind := corral.WithTags(func(v any) []string { return []string{fmt.Sprintf("%T", v)} })
		for want, v := range map[string]any{"int": 1, "<nil>": nil} {
			require.NoError(t, corral.Set(bg, c, "k", v, time.Hour, byKind))
			assert.Equal(t, []string{want}, f.tagsOf("k"))
		}
	})
}
