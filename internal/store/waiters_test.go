package store

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/corralcache/corral/internal/entry"
)

func TestTokensOfOneHolderNameItAndStartAtRandom(t *testing.T) {
	holder, firstBytes := Holder(entry.NewToken()), map[uint64]bool{}
	for range 1000 {
		token := newToken(holder)
		assert.Equal(t, holder, announcer(token))
		assert.Equal(t, holder, announcer(token&^1), "after an Expire")
		firstBytes[token>>56] = true
	}
	assert.Greater(t, len(firstBytes), 128)
}
