package recipes

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func TestBylineFollowsItsUsers(t *testing.T) {
	onBoth(t, func(t *testing.T, cache *corral.Cache) {
		ctx, db := t.Context(), newDatabase()
		users, err := NewTaggedUsers(cache, db)
		require.NoError(t, err)
		gives(t, "Ada, Bob")(Byline(ctx, cache, users, "both", []string{"1", "2"}))
		gives(t, "Bob")(Byline(ctx, cache, users, "one", []string{"2"}))
		_, err = Byline(ctx, cache, users, "new", []string{"3"})
		require.ErrorIs(t, err, sql.ErrNoRows)

		db.names["2"], db.names["3"], db.queries = "Rob", "Eve", 0
		gives(t, "Ada, Bob")(Byline(ctx, cache, users, "both", []string{"1", "2"}))
		require.NoError(t, UserChanged(ctx, cache, "2"))
		require.NoError(t, UserChanged(ctx, cache, "3"))
		gives(t, "Ada, Rob")(Byline(ctx, cache, users, "both", []string{"1", "2"}))
		gives(t, "Rob")(Byline(ctx, cache, users, "one", []string{"2"}))
		gives(t, "Eve")(Byline(ctx, cache, users, "new", []string{"3"}))
		assert.Equal(t, 2, db.queries)
	})
}
