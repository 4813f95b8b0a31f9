package recipes

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func (d *database) UserID(ctx context.Context, _ string) (string, error) {
	user, err := d.User(ctx, "1")
	return user.ID, err
}

func TestReplicatedUsers(t *testing.T) {
	cache, err := NewCache(nil, corral.WithReplicaLag(time.Hour))
	require.NoError(t, err)
	defer func() { require.NoError(t, cache.Close()) }()
	primary, replica := newDatabase(), newDatabase()
	users, err := NewReplicatedUsers(cache, primary, replica)
	require.NoError(t, err)
	gives(t, User{"1", "Ada"})(users.Get(t.Context(), "1"))
	require.Zero(t, primary.queries)

	primary.names["1"] = "Augusta"
	require.NoError(t, users.Delete(t.Context(), "1"))
	gives(t, User{"1", "Augusta"})(users.Get(t.Context(), "1"))
}

func TestUserByEmail(t *testing.T) {
	onBoth(t, func(t *testing.T, cache *corral.Cache) {
		db := newDatabase()
		users, err := NewUsers(cache, db)
		require.NoError(t, err)
		gives(t, User{"1", "Ada"})(UserByEmail(t.Context(), cache, users, db, "ada@example.com"))
		db.names["1"] = "Augusta"
		require.NoError(t, users.Delete(t.Context(), "1"))
		gives(t, User{"1", "Augusta"})(UserByEmail(t.Context(), cache, users, db, "ada@example.com"))
		require.Equal(t, 3, db.queries)
	})
}
