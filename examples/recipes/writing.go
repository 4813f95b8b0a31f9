package recipes

import (
	"context"
	"time"

	"github.com/corralcache/corral"
)

// NewReplicatedUsers reads users from the replica, unless that may be behind.
func NewReplicatedUsers(cache *corral.Cache, primary, replica Database) (*corral.Loader[string, User], error) {
	return corral.NewLoader(cache, userKey, 24*time.Hour, func(ctx context.Context, id string) (User, error) {
		if corral.RecentlyChanged(ctx) {
			return primary.User(ctx, id)
		}
		return replica.User(ctx, id)
	})
}

// UserByEmail caches only the user's id under the address.
func UserByEmail(ctx context.Context, cache *corral.Cache, users *corral.Loader[string, User], db Database, email string) (User, error) {
	id, err := corral.GetOrFetch(ctx, cache, "email:"+email, time.Hour,
		func(ctx context.Context) (string, error) { return db.UserID(ctx, email) })
	if err != nil {
		return User{}, err
	}
	return users.Get(ctx, id)
}
