package main

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/netfault"
	"github.com/corralcache/corral/internal/testenv/pgtest"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// A replicated is a fleet that reads from a standby.
type replicated struct {
	fleet
	standby postgres
}

// longLag outlasts the test, so the standby catches up only when it is told to.
const longLag = time.Hour

func TestWrites(t *testing.T) {
	f := replicated{fleet: fleet{redis: redistest.Standalone(t).Masters()[0], pg: startPostgres(t)}}
	f.standby = f.pg.startStandby(t)
	f.standby.delay(t, longLag)
	queries, _ := f.pg.reads(t, func() { f.a, f.b = f.start(t, longLag), f.start(t, longLag) })
	require.Zero(t, queries, "products that have not changed are read from the standby")

	t.Run("own writes", f.testOwnWrites)
	t.Run("rollback", f.testRollback)
	t.Run("writer killed", f.testWriterKilled)
	t.Run("lag", f.testLag)
}

func (f replicated) start(t *testing.T, lag time.Duration) instance {
	return startInstance(t, f.pg, f.redis.Addr(), func(cfg *config) { cfg.replicaURL, cfg.replicaLag = f.standby.url, lag })
}

func (f replicated) testOwnWrites(t *testing.T) {
	for path, want := range map[string]reply{"/products/1": found(1, "Cached", 5), "/products/101": found(101, "New", 5)} {
		require.Equal(t, want, f.a.send(http.MethodPut, path, want.body))
		f.expect(t, path, want)
	}
}

func (f replicated) testRollback(t *testing.T) {
	cache, err := corral.New(f.redis.Client(t), corral.WithPrefix("catalog:"), corral.WithRedisTimeout(patience))
	require.NoError(t, err)
	defer func() { require.NoError(t, cache.Close()) }()
	db := database{f.pg.pool, f.standby.pool, cache}
	c, err := newCatalog(db)
	require.NoError(t, err)

	old, draft, errRollback := found(2, "Product 2", 200), product{2, "Draft", 5}, errors.New("roll back")
	require.Equal(t, errRollback, db.WithTx(t.Context(), func(ctx context.Context, tx pgx.Tx) error {
		require.NoError(t, c.repo.save(ctx, tx, draft))
		got, err := c.products.Get(ctx, 2)
		require.NoError(t, err)
		require.Equal(t, draft, got)
		require.NoError(t, c.products.Set(ctx, 2, draft))
		f.expect(t, "/products/2", old)
		return errRollback
	}))
	f.expect(t, "/products/2", old)
}

func (f replicated) testWriterKilled(t *testing.T) {
	proxy, err := netfault.Listen(f.pg.addr)
	require.NoError(t, err)
	defer proxy.Close()
	writer := startProcess(t, pgtest.URL(proxy.Addr()), f.redis.Addr(), "-replica="+f.standby.url, "-replica-lag="+longLag.String())

	// The commit waits for the test, and its reply never arrives.
	committing, commit, never := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	proxy.SetRule(func(direction netfault.Direction, chunk []byte) netfault.Fault {
		switch {
		case !bytes.Contains(bytes.ToUpper(chunk), []byte("COMMIT\x00")):
			return netfault.Fault{}
		case direction == netfault.Reply:
			return netfault.Fault{Hold: never}
		}
		committing <- struct{}{}
		return netfault.Fault{Hold: commit}
	})
	want, answer := found(3, "Kettle", 5), make(chan reply, 1)
	go func() { answer <- writer.send(http.MethodPut, "/products/3", want.body) }()
	select {
	case <-committing:
	case got := <-answer:
		require.Fail(t, "the writer did not commit", "%v", got)
	}
	f.expect(t, "/products/3", found(3, "Product 3", 300)) // which caches the old row after the writer's Delete

	close(commit)
	f.pg.await(t, "SELECT name = 'Kettle' FROM products WHERE id = 3")
	require.NoError(t, writer.stop())
	killed := time.Now()
	require.Zero(t, (<-answer).status)
	eventually(t, "the new row is served", func() bool { return f.b.get("/products/3") == want })
	t.Log("the new row was served after", time.Since(killed))
}

func (f replicated) testLag(t *testing.T) {
	unaware := f.start(t, 0)
	want, old := found(4, "Lamp", 5), found(5, "Product 5", 500)
	require.Equal(t, want, f.a.send(http.MethodPut, "/products/4", want.body))
	require.Equal(t, http.StatusOK, unaware.send(http.MethodPut, "/products/5", found(5, "Map", 5).body).status)

	eventually(t, "the old row is back, without WithReplicaLag", func() bool {
		f.expect(t, "/products/4", want)
		return unaware.get("/products/5") == old
	})
	eventually(t, "the product is fetched again, with WithReplicaLag", func() bool {
		queries, _ := f.pg.reads(t, func() { f.expect(t, "/products/4", want) })
		return queries > 0
	})

	f.standby.delay(t, 0)
	f.standby.await(t, "SELECT name = 'Map' FROM products WHERE id = 5")
	f.expect(t, "/products/4", want)
	f.expect(t, "/products/5", old)
}
