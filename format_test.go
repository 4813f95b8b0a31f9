package corral_test

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// What format 1 stored must be a hit in every later release: these never change.
func TestFormat1Opens(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		rest := "0000000000000001 0006000000000001" + strings.Repeat("00", 50)
		for key, spaced := range map[string]string{
			"json":      "c1637201 02 00 0000 091a9bb7 00000008" + rest + hex.EncodeToString([]byte(`{"ID":1}`)),
			"raw":       "c1637201 02 00 0000 14d52a62 00000002" + rest + "ff00",
			"nil":       "c1637201 03 00 0000 14d52a62 00000000" + rest,
			"not found": "c1637201 04 00 0000 00000000 00000000" + rest,
		} {
			stored, err := hex.DecodeString(strings.ReplaceAll(spaced, " ", ""))
			require.NoError(t, err)
			require.NoError(t, f.redis.Set(bg, f.prefix+key, stored, 0).Err())
		}
		c := f.instance(corral.WithNotFound(errNoRows, 1))
		assert.Equal(t, product{ID: 1}, get(t, c, "json", 0, fetchOf(product{})))
		assert.Equal(t, "\xff\x00", get(t, c, "raw", 0, fetchOf("")))
		assert.Nil(t, get(t, c, "nil", 0, fetchOf([]byte{1})))
		require.ErrorIs(t, (<-begin(bg, c, "not found", fetchOf(1))).err, errNoRows)
	})
}
