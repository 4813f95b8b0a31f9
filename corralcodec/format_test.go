package corralcodec_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	pb "google.golang.org/protobuf/cmd/protoc-gen-go/testdata/proto2"
	"google.golang.org/protobuf/proto"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralcodec"
)

// What release a3d29e0 stored must be a hit in every later one: these never change.
func TestReleasedEntriesAreHits(t *testing.T) {
	type (
		line struct {
			SKU   string `json:"sku" msgpack:"s"`
			Price float64
		}
		order struct {
			ID    int
			Lines []line
			Gift  *line
			Notes map[string]string
		}
	)
	long := strings.Repeat("ab", 300) // enough to be compressed
	small := order{7, []line{{"a", 1.5}}, nil, map[string]string{"k": "v"}}
	large := order{ID: 7, Gift: &line{SKU: long}}
	msgpack, protobuf, compressed := corralcodec.MessagePack(), corralcodec.Protobuf(), corralcodec.Compressed

	isHit(t, "MessagePack", msgpack, small, "4f74e65d", "b8602192",
		"84a2494407a54c696e65739182a173a161a55072696365cb3ff8000000000000a447696674c0a54e6f74657381a16ba176")
	isHit(t, "Protobuf", protobuf, &pb.FieldTestMessage{RepeatedString: []string{"a"}, OneofField: &pb.FieldTestMessage_OneofInt32{OneofInt32: 7}}, "efdd49f7", "70eabcb0",
		"ba0d0161d82507")
	isHit(t, "too short to compress", compressed(nil), small, "7239ee2a", "50cfaa48",
		"006a7b224944223a372c224c696e6573223a5b7b22736b75223a2261222c225072696365223a312e357d5d2c2247696674223a6e756c6c2c224e6f746573223a7b226b223a2276227d7d")
	isHit(t, "compressed JSON", compressed(nil), large, "7239ee2a", "50cfaa48",
		"019705986a7b224944223a372c224c696e6573223a6e756c6c2c2247696674223a7b22736b75223a226162110219004a0164222c225072696365223a307d2c224e6f746573223a6e756c6c7d")
	isHit(t, "compressed string", compressed(nil), long, "7239ee2a", "68770680",
		"01d90408736162110219004a01")
	isHit(t, "compressed MessagePack", compressed(msgpack), large, "eb114f2c", "c1a040e1",
		"0185056084a2494407a54c696e6573c0a44769667482a173da02586162110219004a011ca55072696365cb000d0118a54e6f746573c0")
	isHit(t, "compressed Protobuf", compressed(protobuf), &pb.FieldTestMessage{OptionalString: &long}, "4fc5e351", "ba9f1d13",
		"01db04107ad8046162110219004a01")
}

// isHit checks that payload is read as want: by a plain call under the codec's
// ID, and by a loader under the fingerprint. It also checks that both still write
// the same. All three are in hexadecimal.
func isHit[T any](t *testing.T, name string, c corral.Codec, want T, id, fingerprint, payload string) {
	t.Run(name, func(t *testing.T) {
		s := newService(t, c)
		rest := fmt.Sprintf("%08x 0000000000000001 0006000000000001", len(payload)/2) + strings.Repeat("00", 50) + payload
		for key, spaced := range map[string]string{
			"plain":  "c1637201 02 01 0000" + id + rest,
			"loader": "c1637201 02 03 0000" + fingerprint + rest,
		} {
			stored, err := hex.DecodeString(strings.ReplaceAll(spaced, " ", ""))
			require.NoError(t, err)
			require.NoError(t, s.redis.Set(t.Context(), key, stored, 0).Err())
		}

		plain, found, err := corral.Get[T](t.Context(), s.cache, "plain", s.codec)
		require.NoError(t, err)
		require.True(t, found)
		loader, err := corral.NewLoader(s.cache, func(key string) string { return key }, 0,
			func(context.Context, string) (none T, _ error) { return none, errors.New("a miss") }, s.codec)
		require.NoError(t, err)
		loaded, err := loader.Get(t.Context(), "loader")
		require.NoError(t, err)

		for _, got := range []any{plain, loaded} {
			if m, ok := got.(proto.Message); ok {
				assert.True(t, proto.Equal(any(want).(proto.Message), m), m)
			} else {
				assert.Equal(t, want, got)
			}
		}

		require.NoError(t, corral.Set(t.Context(), s.cache, "plain:new", want, 0, s.codec))
		require.NoError(t, loader.Set(t.Context(), "loader:new", want))
		for _, key := range []string{"plain", "loader"} {
			old, written := s.stored(key), s.stored(key+":new")
			assert.Equal(t, old.Codec, written.Codec, key)
			assert.Equal(t, old.Shaped, written.Shaped, key)
			if strings.HasPrefix(name, "compressed") { // S2's output depends on its release and on the processor
				old.Payload, written.Payload = old.Payload[:1], written.Payload[:1]
			}
			assert.Equal(t, old.Payload, written.Payload, key)
		}
	})
}
