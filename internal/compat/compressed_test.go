package compat

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// The deploy that brings this version also turns Compressed on.
func TestTurningCompressedOn(t *testing.T) {
	needs(t, loaders)
	before, after, _ := startBoth(t)
	for inner, compressed := range map[string]string{"wide": "s2", "msgpack": "s2-msgpack", "protobuf": "s2-protobuf"} {
		for _, kind := range []string{"", ".single", ".batch"} {
			fleet := []instance{before.as(inner + kind), after.as(compressed + kind)}
			for first, want := range []int{1, 2} { // the release cannot read what Compressed has written
				key, origin := fleet[first].value+":"+inner, newOrigin(t, "Ada")
				for i := range 10 {
					assert.Equal(t, "Ada", fleet[(first+i)%2].call("GetOrFetch", key, origin.url), key)
				}
				assert.EqualValues(t, want, origin.fetches.Load(), key)
			}
		}
	}
}
