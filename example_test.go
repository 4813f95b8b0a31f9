package corral_test

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/gob"
	"errors"
	"fmt"
	"log"
	"strconv"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

type User struct {
	ID   int
	Name string
}

func userKey(id int) string { return "user:" + strconv.Itoa(id) }

func loadUser(_ context.Context, id int) (User, error) {
	fmt.Println("query for", id)
	if id > 100 {
		return User{}, sql.ErrNoRows
	}
	return User{ID: id, Name: "Ada"}, nil
}

func loadUsers(_ context.Context, ids []int) (map[int]User, error) {
	fmt.Println("query for", ids)
	users := map[int]User{}
	for _, id := range ids {
		if id <= 100 {
			users[id] = User{ID: id, Name: "Ada"}
		}
	}
	return users, nil
}

// exampleCache returns a Cache on an embedded Redis.
func exampleCache(opts ...corral.Option) (ctx context.Context, cache *corral.Cache, stop func()) {
	server, err := miniredis.Run()
	check(err)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	cache, err = corral.New(client, append(opts, corral.WithRedisTimeout(time.Minute))...)
	check(err)
	return context.Background(), cache, func() {
		check(errors.Join(cache.Close(), client.Close()))
		server.Close()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleGetOrFetch() {
	ctx, cache, stop := exampleCache()
	defer stop()

	id := 42
	for range 2 {
		user, err := corral.GetOrFetch(ctx, cache, userKey(id), 5*time.Minute,
			func(ctx context.Context) (User, error) { return loadUser(ctx, id) })
		fmt.Println(user, err)
	}
	// Output:
	// query for 42
	// {42 Ada} <nil>
	// {42 Ada} <nil>
}

func ExampleCache_Delete() {
	ctx, cache, stop := exampleCache()
	defer stop()

	check(corral.Set(ctx, cache, "user:42", User{ID: 42, Name: "Ada"}, time.Hour))
	// ... the transaction that changes the user commits, and then:
	check(cache.Delete(ctx, "user:42"))

	_, found, err := corral.Get[User](ctx, cache, "user:42")
	fmt.Println(found, err)
	// Output: false <nil>
}

func ExampleGetOrFetchMany() {
	ctx, cache, stop := exampleCache()
	defer stop()

	check(corral.Set(ctx, cache, userKey(1), User{ID: 1}, time.Hour))
	check(corral.Set(ctx, cache, userKey(2), User{ID: 2}, time.Hour))

	users, err := corral.GetOrFetchMany(ctx, cache, []int{1, 2, 3}, userKey, 5*time.Minute, loadUsers)
	fmt.Println(len(users), err)
	// Output:
	// query for [3]
	// 3 <nil>
}

func ExampleNewLoader() {
	ctx, cache, stop := exampleCache()
	defer stop()

	users, err := corral.NewLoader(cache, userKey, 5*time.Minute, loadUser) // once, at start-up
	if err != nil {
		panic(err)
	}
	user, err := users.Get(ctx, 42) // in a handler
	fmt.Println(user, err)
	// Output:
	// query for 42
	// {42 Ada} <nil>
}

func ExampleNewBatchLoader() {
	ctx, cache, stop := exampleCache()
	defer stop()

	// loadUsers takes a []int, and returns a map[int]User of those that exist.
	users, err := corral.NewBatchLoader(cache, userKey, 5*time.Minute, loadUsers,
		corral.WithNotFound(sql.ErrNoRows, time.Minute))
	if err != nil {
		panic(err)
	}
	found, err := users.GetMany(ctx, []int{1, 2, 404})
	fmt.Println(len(found), err)
	_, err = users.Get(ctx, 404)
	fmt.Println(errors.Is(err, corral.ErrNotFound), errors.Is(err, sql.ErrNoRows))
	// Output:
	// query for [1 2 404]
	// 2 <nil>
	// true true
}

func ExampleCache_DeletePrefix() {
	ctx, cache, stop := exampleCache()
	defer stop()

	check(corral.Set(ctx, cache, "tenant:7:user:1", User{ID: 1}, time.Hour))
	check(cache.DeletePrefix(ctx, "tenant:7:"))

	_, found, err := corral.Get[User](ctx, cache, "tenant:7:user:1")
	fmt.Println(found, err)
	// Output: false <nil>
}

func ExampleCache_DeleteTags() {
	ctx, cache, stop := exampleCache()
	defer stop()

	user := func(ctx context.Context) (User, error) {
		corral.Tag(ctx, "user:42")
		return loadUser(ctx, 42)
	}
	// The page takes on the tag of the user that it reads.
	page := func(ctx context.Context) (string, error) {
		fmt.Println("rendering")
		author, err := corral.GetOrFetch(ctx, cache, userKey(42), time.Hour, user)
		return "by " + author.Name, err
	}
	show := func() {
		_, err := corral.GetOrFetch(ctx, cache, "post:7", time.Hour, page)
		check(err)
	}

	show()
	show()
	check(cache.DeleteTags(ctx, "user:42"))
	show()
	// Output:
	// rendering
	// query for 42
	// rendering
	// query for 42
}

func ExamplePermanent() {
	cache, err := corral.NewInMemory(1<<20, corral.WithStaleIfError(time.Hour))
	check(err)
	defer func() { check(cache.Close()) }()

	errSuspended := errors.New("the account is suspended")
	_, err = corral.GetOrFetch(context.Background(), cache, "user:42", time.Minute,
		func(context.Context) (User, error) { return User{}, corral.Permanent(errSuspended) })
	fmt.Println(errors.Is(err, errSuspended))
	// Output: true
}

func ExampleWithNotFound() {
	ctx, cache, stop := exampleCache()
	defer stop()

	for range 2 {
		_, err := corral.GetOrFetch(ctx, cache, "user:404", time.Hour,
			func(ctx context.Context) (User, error) { return loadUser(ctx, 404) },
			corral.WithNotFound(sql.ErrNoRows, time.Minute))
		fmt.Println(errors.Is(err, sql.ErrNoRows))
	}
	// Output:
	// query for 404
	// true
	// true
}

func issueToken(ctx context.Context) (string, time.Time, error) {
	return "s3cret", time.Now().Add(time.Minute), ctx.Err()
}

func ExampleCache_Take() {
	ctx, cache, stop := exampleCache()
	defer stop()

	for range 2 {
		var user User
		err := cache.Take(ctx, "user:42", 5*time.Minute, &user, func(ctx context.Context) (err error) {
			user, err = loadUser(ctx, 42)
			return err
		})
		fmt.Println(user.Name, err)
	}
	// Output:
	// query for 42
	// Ada <nil>
	// Ada <nil>
}

func ExampleSetTTL() {
	ctx, cache, stop := exampleCache()
	defer stop()
	loadStatus := func(context.Context) (string, error) { return "delivered", nil }

	status, err := corral.GetOrFetch(ctx, cache, "order:7", time.Minute, func(ctx context.Context) (string, error) {
		status, err := loadStatus(ctx)
		if status == "delivered" {
			corral.SetTTL(ctx, 24*time.Hour) // it will not change again
		}
		return status, err
	})
	fmt.Println(status, err)
	// Output: delivered <nil>
}

func ExamplePanicError() {
	ctx, cache, stop := exampleCache()
	defer stop()

	_, err := corral.GetOrFetch(ctx, cache, "user:42", time.Minute, func(context.Context) (User, error) { panic("a bug") })
	if p, ok := errors.AsType[*corral.PanicError](err); ok {
		fmt.Println("the fetch panicked with", p.Value)
	}
	// Output: the fetch panicked with a bug
}

func ExampleExpireAt() {
	ctx, cache, stop := exampleCache()
	defer stop()

	token, err := corral.GetOrFetch(ctx, cache, "token:billing", time.Hour, func(ctx context.Context) (string, error) {
		token, validUntil, err := issueToken(ctx)
		corral.ExpireAt(ctx, validUntil.Add(-5*time.Second))
		return token, err
	})
	fmt.Println(token, err)
	// Output: s3cret <nil>
}

func ExampleWarm() {
	ctx, cache, stop := exampleCache()
	defer stop()

	// allIDs is an iter.Seq2[int, error]. A service would read the ids from a cursor.
	allIDs := func(yield func(int, error) bool) {
		for id := range 5 {
			if !yield(id, nil) {
				return
			}
		}
	}
	progress, err := corral.Warm(ctx, cache, allIDs, userKey, time.Hour, loadUsers,
		corral.Pace{Batch: 500, Pause: 50 * time.Millisecond})
	fmt.Println(progress.Stored, err)
	// Output:
	// query for [0 1 2 3 4]
	// 5 <nil>
}

func ExampleKeepFresh() {
	ctx, cache, stop := exampleCache()
	defer stop()

	ctx, cancel := context.WithCancel(ctx)
	frontPage := func(context.Context) (string, error) {
		cancel() // a service would cancel at shutdown
		return "<html>", nil
	}
	err := corral.KeepFresh(ctx, cache, "page:front", time.Minute, frontPage)
	fmt.Println(err)
	// Output: context canceled
}

// Gob is a codec of your own. Package corralcodec has ready-made ones.
type Gob struct{}

func (Gob) Name() string { return "gob" }

func (Gob) Marshal(v any) ([]byte, error) {
	var buf bytes.Buffer
	err := gob.NewEncoder(&buf).Encode(v)
	return buf.Bytes(), err
}

func (Gob) Unmarshal(data []byte, v any) error {
	return gob.NewDecoder(bytes.NewReader(data)).Decode(v)
}

func ExampleWithCodec() {
	ctx, cache, stop := exampleCache(corral.WithCodec(Gob{}))
	defer stop()

	check(corral.Set(ctx, cache, "series:7", []float64{1.5, 2.5}, time.Hour))
	fmt.Println(corral.Get[[]float64](ctx, cache, "series:7"))
	// Output: [1.5 2.5] true <nil>
}
