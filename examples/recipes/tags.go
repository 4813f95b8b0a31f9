package recipes

import (
	"context"
	"strings"
	"time"

	"github.com/corralcache/corral"
)

// NewTaggedUsers tags each user with its id.
func NewTaggedUsers(cache *corral.Cache, db Database) (*corral.Loader[string, User], error) {
	return corral.NewLoader(cache, userKey, time.Hour, func(ctx context.Context, id string) (User, error) {
		corral.Tag(ctx, "user:"+id)
		return db.User(ctx, id)
	})
}

// Byline is built from cached users, so it has their tags.
func Byline(ctx context.Context, cache *corral.Cache, users *corral.Loader[string, User], post string, authors []string) (string, error) {
	return corral.GetOrFetch(ctx, cache, "byline:"+post, time.Hour, func(ctx context.Context) (string, error) {
		var names []string
		for _, id := range authors {
			user, err := users.Get(ctx, id)
			if err != nil {
				return "", err
			}
			names = append(names, user.Name)
		}
		return strings.Join(names, ", "), nil
	})
}

// UserChanged invalidates a user, and everything that was built from it.
func UserChanged(ctx context.Context, cache *corral.Cache, id string) error {
	return cache.DeleteTags(ctx, "user:"+id)
}
