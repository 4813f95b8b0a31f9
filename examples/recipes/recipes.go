// Package recipes is the code of docs/recipes.md and docs/migrating.md. Its tests run
// each recipe, and check that the pages show this code.
package recipes

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

// A User is the row that most recipes cache.
type User struct {
	ID   string
	Name string
}

// A Database stands for your own queries.
type Database interface {
	User(ctx context.Context, id string) (User, error)
	Users(ctx context.Context, ids []string) (map[string]User, error)
	UserID(ctx context.Context, email string) (string, error)
	MemberIDs(ctx context.Context, team string) ([]string, error)
	Setting(ctx context.Context, tenant, name string) (string, error)
}

func userKey(id string) string { return "user:" + id }

// A loader does not use a struct that GetOrFetch or corral.Set stored, so write through its own Set.

// NewUsers is called once, at start-up.
func NewUsers(cache *corral.Cache, db Database) (*corral.Loader[string, User], error) {
	return corral.NewBatchLoader(cache, userKey, 5*time.Minute, db.Users)
}

// NewCache uses Redis if there is a client for it, and 64 MiB of memory if not.
func NewCache(client *redis.Client, opts ...corral.Option) (*corral.Cache, error) {
	if client == nil {
		return corral.NewInMemory(64<<20, opts...)
	}
	return corral.New(client, opts...)
}
