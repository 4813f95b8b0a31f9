package entry_test

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/entry"
)

// golden are entries of format 1, field by field. They never change: every later
// release must read them.
var golden = []struct {
	hex   string
	entry entry.Entry
}{
	{
		`c1637201 02 01 0007 0a0b0c0d 00000008 1122334455667789
		 0006000000000001 0006000000000002 0006000000000003 00000000000004d2
		 0006000000000004 03 00 99aabbccddeeff01 0006000000000005 7b226964223a317d`,
		entry.Entry{
			Kind: entry.Value, Fetched: true, Version: 7, Codec: 0x0a0b0c0d, ID: 0x1122334455667789,
			Written: 0x6000000000001, Expiry: 0x6000000000002, NotAfter: 0x6000000000003, Delta: 1234 * time.Microsecond,
			RetryAfter: 0x6000000000004, Failures: 3, Token: 0x99aabbccddeeff01, Deadline: 0x6000000000005, Payload: `{"id":1}`,
		},
	},
	{
		`c1637201 01 00 0000 00000000 00000000 0000000000000000
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000009 0006000000000005`,
		entry.Entry{Kind: entry.Claimed, Written: 0x6000000000001, Token: 9, Deadline: 0x6000000000005},
	},
	{
		`c1637201 03 00 0000 00000001 00000000 0000000000000001
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000`,
		entry.Entry{Kind: entry.Nil, Codec: 1, ID: 1, Written: 0x6000000000001},
	},
	{
		`c1637201 04 00 0000 00000000 00000000 0000000000000001
		 0006000000000001 0006000000000002 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000`,
		entry.Entry{Kind: entry.NotFound, ID: 1, Written: 0x6000000000001, Expiry: 0x6000000000002},
	},
	{
		`c1637201 02 02 0000 0a0b0c0d 00000001 0000000000000001
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000 31`,
		entry.Entry{Kind: entry.Value, Shaped: true, Codec: 0x0a0b0c0d, ID: 1, Written: 0x6000000000001, Payload: "1"},
	},
	{
		`c1637201 04 04 0000 00000000 00000000 0000000000000001
		 0000000000000000 00005af3107a4000 0000000000000000 0000000000000000
		 0006000000000004 00 00 0000000000000000 0000000000000000`,
		entry.Entry{Kind: entry.Blank, ID: 1, Unsettled: 0x6000000000004},
	},
	{
		`c1637201 02 05 0000 0a0b0c0d 00000001 0000000000000001
		 0006000000000001 0006000000000002 0006000000000002 0000000000000000
		 0006000000000004 00 00 0000000000000000 0000000000000000 31`,
		entry.Entry{
			Kind: entry.Value, Fetched: true, Codec: 0x0a0b0c0d, ID: 1, Written: 0x6000000000001,
			Expiry: 0x6000000000002, NotAfter: 0x6000000000002, Unsettled: 0x6000000000004, Payload: "1",
		},
	},
	{
		`c1637201 02 09 0000 0a0b0c0d 00000001 0000000000000003
		 0006000000000001 0006000000000002 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000008 0006000000000005 31`,
		entry.Entry{
			Kind: entry.Value, Fetched: true, Outdated: true, Codec: 0x0a0b0c0d, ID: 3, Written: 0x6000000000001,
			Expiry: 0x6000000000002, Token: 8, Deadline: 0x6000000000005, Payload: "1",
		},
	},
	{
		`c1637201 02 13 0000 74616773 00000022 0000000000000001
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000
		 02 00 0a0b0c0d 00000017 0102030405060709 0001 61 000000000000000b 0002 62ff 31`,
		entry.Entry{
			Kind: entry.Value, Fetched: true, Codec: 0x0a0b0c0d, ID: 1, Written: 0x6000000000001,
			Tags: tagA + "\x00\x00\x00\x00\x00\x00\x00\x0b\x00\x02b\xff", Payload: "1",
		},
	},
	{
		`c1637201 02 12 0000 74616773 00000015 0000000000000001
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000
		 03 00 00000001 0000000b 0102030405060709 0001 61`,
		entry.Entry{Kind: entry.Nil, Codec: 1, ID: 1, Written: 0x6000000000001, Tags: tagA},
	},
	{
		`c1637201 02 12 0000 74616773 00000015 0000000000000001
		 0006000000000001 0006000000000002 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000
		 04 00 00000000 0000000b 0102030405060709 0001 61`,
		entry.Entry{Kind: entry.NotFound, ID: 1, Written: 0x6000000000001, Expiry: 0x6000000000002, Tags: tagA},
	},
	{
		`c1637201 02 12 0000 74616773 00000016 0000000000000001
		 0006000000000001 0000000000000000 0000000000000000 0000000000000000
		 0000000000000000 00 00 0000000000000000 0000000000000000
		 02 02 0a0b0c0d 0000000b 0102030405060709 0001 61 31`,
		entry.Entry{Kind: entry.Value, Shaped: true, Codec: 0x0a0b0c0d, ID: 1, Written: 0x6000000000001, Tags: tagA, Payload: "1"},
	},
}

const tagA = "\x01\x02\x03\x04\x05\x06\x07\x09\x00\x01a"

func unhex(t testing.TB, spaced string) string {
	b, err := hex.DecodeString(strings.Join(strings.Fields(spaced), ""))
	require.NoError(t, err)
	return string(b)
}

func TestGolden(t *testing.T) {
	for _, g := range golden {
		assert.Equal(t, g.entry, entry.Decode(unhex(t, g.hex), 0))
		assert.Equal(t, unhex(t, g.hex), g.entry.Encode(0))
	}
}

func TestEveryTruncationIsCorrupt(t *testing.T) {
	for _, g := range golden {
		if !g.entry.Answers() {
			continue
		}
		whole := unhex(t, g.hex)
		for n := range len(whole) {
			assert.Equal(t, entry.Corrupt, entry.Decode(whole[:n], 0).Kind, "%d bytes of %s", n, g.hex)
		}
		assert.Equal(t, entry.Corrupt, entry.Decode(whole+"x", 0).Kind)
	}
}

func TestMalformedTagsAreCorrupt(t *testing.T) {
	for name, body := range map[string]string{
		"no room for the true fields": "02 00 0a0b0c0d 000000",
		"tags past the end":           "02 00 0a0b0c0d ffffffff 0102030405060709 0001 61",
		"a tag past the tags":         "02 00 0a0b0c0d 0000000b 0102030405060709 0002 61 31",
		"half a token":                "02 00 0a0b0c0d 0000000f 0102030405060709 0001 61 01020304",
		"no tags":                     "02 00 0a0b0c0d 00000000 31",
		"a lease as the true kind":    "01 00 0a0b0c0d 0000000b 0102030405060709 0001 61",
		"an unknown true kind":        "09 00 0a0b0c0d 0000000b 0102030405060709 0001 61",
	} {
		body = unhex(t, body)
		stored := unhex(t, fmt.Sprintf("c1637201 02 12 0000 74616773 %08x", len(body))) + strings.Repeat("\x00", entry.HeaderSize-16) + body
		e := entry.Decode(stored, 0)
		assert.Equal(t, entry.Corrupt, e.Kind, name)
		assert.Empty(t, string(e.Tags)+e.Payload, name)
	}
}

func TestGoldenTagKey(t *testing.T) {
	stored := unhex(t, "0102030405060709 0006000000000001 0006000000000004")
	state := entry.TagState{Token: 0x0102030405060709, Deleted: 0x6000000000001, Unsettled: 0x6000000000004}
	assert.Equal(t, state, entry.DecodeTagState(stored, 0))
	assert.Equal(t, stored, state.Encode())
	assert.Zero(t, entry.DecodeTagState(stored[1:], 0))
	assert.Zero(t, entry.DecodeTagState(stored+"x", 0))
}

func TestShiftLeavesUnsetTimes(t *testing.T) {
	e := entry.Entry{Kind: entry.Value, Written: 100}
	assert.Equal(t, entry.Entry{Kind: entry.Value, Written: 130}, entry.Decode(e.Encode(50), 20))
}

func TestSubSaturates(t *testing.T) {
	assert.Greater(t, entry.Time(math.MaxInt64).Sub(1), 290*365*24*time.Hour)
	assert.Less(t, entry.Time(1).Sub(math.MaxInt64), -290*365*24*time.Hour)
}

func FuzzDecode(f *testing.F) {
	for _, g := range golden {
		f.Add(unhex(f, g.hex))
	}
	f.Add("")
	f.Add(`{"id":1}`)
	f.Add(entry.Magic + strings.Repeat("\xff", entry.HeaderSize))
	f.Add(entry.Magic + "\x02" + strings.Repeat("\x00", 11) + strings.Repeat("\x80", entry.HeaderSize-16))
	f.Fuzz(func(t *testing.T, stored string) {
		e := entry.Decode(stored, 0)
		require.NotEqual(t, entry.Absent, e.Kind)
		require.GreaterOrEqual(t, e.Delta, time.Duration(0))
		if e.Kind == entry.Corrupt {
			require.Empty(t, e.Payload)
			return
		}
		require.Len(t, stored, e.Size())
		require.True(t, strings.HasSuffix(stored, string(e.Tags)+e.Payload))
		require.Equal(t, e, entry.Decode(e.Encode(0), 0))
	})
}
