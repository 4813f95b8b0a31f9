package corral_test

import (
	"encoding/hex"
	"fmt"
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

// Tagged entries, and the key of their tag: these never change either.
func TestTaggedEntriesOpen(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		const head, tag = "c1637201 02 12 0000 74616773", "0000000b 0102030405060709 0001 74"
		rest := "0000000000000001 0006000000000001" + strings.Repeat("00", 50)
		for key, spaced := range map[string]string{
			"corral:tag:t": "0102030405060709 0006000000000001 0000000000000000",
			"json":         head + "0000001d" + rest + "02 00 091a9bb7" + tag + hex.EncodeToString([]byte(`{"ID":1}`)),
			"nil":          head + "00000015" + rest + "03 00 14d52a62" + tag,
			"not found":    head + "00000015" + rest + "04 00 00000000" + tag,
			idKey(1):       head + "0000001d" + rest + "02 02 850e2d95" + tag + hex.EncodeToString([]byte(`{"ID":1}`)),
		} {
			stored, err := hex.DecodeString(strings.ReplaceAll(spaced, " ", ""))
			require.NoError(t, err)
			require.NoError(t, f.redis.Set(bg, f.prefix+key, stored, 0).Err())
		}
		c := f.instance(corral.WithNotFound(errNoRows, 1))
		loader := newLoader(t, c, 0, fetchOf(struct{ ID int }{}))
		read := func() []any {
			return []any{
				get(t, c, "json", 0, fetchOf(product{})), get(t, c, "nil", 0, fetchOf([]byte{1})),
				(<-begin(bg, c, "not found", fetchOf(1))).err, load(t, loader, 1).ID,
			}
		}
		assert.Equal(t, []any{product{ID: 1}, []byte(nil), errNoRows, 1}, read())
		deleteTags(t, c, "t")
		assert.Equal(t, []any{product{}, []byte{1}, nil, 0}, read())
	})
}

// Instances of release a3d29e0 look for these fingerprints and names: they never change.
func TestLoaderEntriesAndSideKeysAreAsReleased(t *testing.T) {
	type order struct {
		ID    int
		Lines []struct{ Price float64 }
	}
	everywhere(t, func(t *testing.T, f *fleet) {
		// A loader's entry of version 0x0102, with the ID 0x00000a0b0c0d0e0f.
		stored, err := hex.DecodeString(strings.ReplaceAll("c1637201 02 03 0102 850e2d95 00000008 00000a0b0c0d0e0f 0006000000000001", " ", "") +
			strings.Repeat("00", 50) + hex.EncodeToString([]byte(`{"ID":1}`)))
		require.NoError(t, err)
		key, same, lower := idKey(1), corral.WithVersion(0x0102), corral.WithVersion(0x1a)
		require.NoError(t, f.redis.Set(bg, f.prefix+key, stored, 0).Err())

		c := f.instance()
		assert.Equal(t, struct{ ID int }{1}, load(t, newLoader(t, c, 0, fetchOf(struct{ ID int }{}), same), 1))
		load(t, newLoader(t, c, 0, fetchOf(order{ID: 2}), same), 1)
		load(t, newBatchLoader(t, c, (&table{}).fetch, lower), 1)
		get(t, c, key, 0, fetchOf(order{ID: 3}), lower)
		get(t, c, key, 0, fetchOf("raw"), same)

		for side, want := range map[string]string{
			"#corral:00000a0b0c0d0e0f01024a2ab909": `c1637201 02 03 0102 4a2ab909 {"ID":2,"Lines":null}`,
			"#corral:00000a0b0c0d0e0f001a7a91fd05": `c1637201 02 03 001a 7a91fd05 10`,
			"#corral:00000a0b0c0d0e0f001a091a9bb7": `c1637201 02 01 001a 091a9bb7 {"ID":3,"Lines":null}`,
			"#corral:00000a0b0c0d0e0f010214d52a62": `c1637201 02 01 0102 14d52a62 raw`,
		} {
			s, err := f.redis.Get(bg, f.prefix+key+side).Result()
			require.NoError(t, err, side)
			assert.Equal(t, want, fmt.Sprintf("%x %x %x %x %x %s", s[:4], s[4:5], s[5:6], s[6:8], s[8:12], s[82:]), side)
		}
	})
}
