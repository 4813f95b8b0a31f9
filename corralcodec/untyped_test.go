package corralcodec_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralcodec"
)

func TestTakeUnderEachCodec(t *testing.T) {
	for _, c := range []corral.Codec{corralcodec.MessagePack(), corralcodec.Compressed(nil), corralcodec.Compressed(corralcodec.MessagePack()), scribbler{}} {
		s, want := newService(t, c), product{1, []string{"tag"}}
		require.NoError(t, corral.Set[any](t.Context(), s.cache, "set", &want, time.Hour, s.codec))
		for _, key := range []string{"filled", "filled", "set", "set"} {
			var got product
			require.NoError(t, s.cache.Take(t.Context(), key, time.Hour, &got, func(context.Context) error {
				got = product{1, []string{"tag"}}
				return nil
			}, s.codec))
			require.Equal(t, want, got, c.Name())
			got.Tags[0] = "changed"
		}
		survives(s, "filled", want)

		require.NoError(t, corral.Set[any](t.Context(), s.cache, "text", "abc", time.Hour, s.codec))
		survives(s, "text", "abc")
		assert.EqualValues(t, 1, s.cache.Stats().Fetches, c.Name())
		assert.Empty(t, s.logged())
	}
}

func TestTakeIntoAMessage(t *testing.T) {
	for _, c := range []corral.Codec{corralcodec.Protobuf(), corralcodec.Compressed(corralcodec.Protobuf())} {
		s, empty := newService(t, c), message()
		empty.Reset()
		require.NoError(t, corral.Set[any](t.Context(), s.cache, "set", message(), time.Hour, s.codec))
		for _, key := range []string{"filled", "filled", "set", "set"} {
			got := message()
			got.Reset()
			require.NoError(t, s.cache.Take(t.Context(), key, time.Hour, got, func(context.Context) error {
				proto.Merge(got, message())
				return nil
			}, s.codec))
			require.True(t, proto.Equal(message(), got), got)
			got.RepeatedString[0] = "changed"

			require.NoError(t, s.cache.Take(t.Context(), key, time.Hour, &got, func(context.Context) error { return nil }, s.codec))
			require.True(t, proto.Equal(message(), got), got)
			assert.True(t, proto.Equal(message(), answers(s, key, empty)[0]))
		}
		assert.EqualValues(t, 1, s.cache.Stats().Fetches)

		got := message()
		empty = nil
		answers(s, "nil", empty)
		require.NoError(t, s.cache.Take(t.Context(), "nil", time.Hour, got, func(context.Context) error { return nil }, s.codec))
		assert.Zero(t, proto.Size(got))
		require.ErrorContains(t, s.cache.Take(t.Context(), "k", time.Hour, new(1), func(context.Context) error { return nil }, s.codec), "not int")
	}
}
