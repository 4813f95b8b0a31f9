//go:build unix

package recipes

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

const (
	frozenLease = 500 * time.Millisecond
	gate        = "gate" // a list in Redis, from which each of the child's fetches takes its value
)

// TestChild is the frozen process. Each line of its input is a request for a key.
func TestChild(t *testing.T) {
	addr := os.Getenv("RECIPES_CHILD_REDIS")
	if addr == "" {
		t.Skip("it is run by the other tests")
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	opts := []corral.Option{corral.WithLock(frozenLease), corral.WithLocal(1 << 20), corral.WithStaleWhileRevalidate(time.Hour)}
	open := NewFrozenCache
	if os.Getenv("RECIPES_CHILD_KIND") == "default" {
		open = NewCache
	}
	cache, err := open(client, opts...)
	require.NoError(t, err)
	values, err := corral.NewLoader(cache, func(key string) string { return key }, time.Hour, func(ctx context.Context, _ string) (string, error) {
		return client.BLMove(ctx, gate, "taken", "left", "left", time.Minute).Result()
	})
	require.NoError(t, err)
	for requests := bufio.NewScanner(os.Stdin); requests.Scan(); {
		value, err := values.Get(t.Context(), requests.Text())
		require.NoError(t, err)
		fmt.Println(value)
	}
}

// A child runs only while it serves a request. Its parent is another instance.
type child struct {
	t       *testing.T
	process *os.Process
	in      io.Writer
	out     *bufio.Scanner
	client  *redis.Client
	parent  *corral.Cache
}

func startChild(t *testing.T, kind string) *child {
	server := redistest.Standalone(t).Masters()[0]
	cmd := exec.Command(os.Args[0], "-test.run=^TestChild$", "-test.timeout=1m")
	cmd.Env = append(os.Environ(), "RECIPES_CHILD_REDIS="+server.Addr(), "RECIPES_CHILD_KIND="+kind)
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	client := server.Client(t)
	return &child{t, cmd.Process, in, bufio.NewScanner(out), client, newCache(t, client)}
}

// ask sends a request, and then wakes the child, as a platform does.
func (c *child) ask(key string) {
	_, err := fmt.Fprintln(c.in, key)
	require.NoError(c.t, err)
	require.NoError(c.t, c.process.Signal(syscall.SIGCONT))
}

func (c *child) answer() string {
	require.True(c.t, c.out.Scan())
	return c.out.Text()
}

func (c *child) freeze() {
	require.NoError(c.t, c.process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(c.process.Pid, nil, syscall.WUNTRACED, nil)
	require.NoError(c.t, err)
}

func (c *child) awaitFetch() {
	require.Eventually(c.t, func() bool {
		return c.client.InfoMap(c.t.Context(), "clients").Item("Clients", "blocked_clients") == "1"
	}, 30*time.Second, time.Millisecond)
}

func (c *child) endFetch(value string) {
	require.NoError(c.t, c.client.RPush(c.t.Context(), gate, value).Err())
}

func (c *child) makeStale(key string) {
	require.NoError(c.t, corral.Set(c.t.Context(), c.parent, key, "old", time.Hour))
	require.NoError(c.t, c.parent.Expire(c.t.Context(), key))
}

func (c *child) parentGets(key string) (string, error) {
	return corral.GetOrFetch(c.t.Context(), c.parent, key, time.Hour, returning("the parent's", nil))
}

func TestABackgroundRefreshStallsInAFreeze(t *testing.T) {
	t.Parallel()
	c := startChild(t, "default")
	c.makeStale("key")
	c.ask("key")
	assert.Equal(t, "old", c.answer())
	c.awaitFetch()
	c.freeze()
	c.endFetch("the child's")
	gives(t, "the parent's")(c.parentGets("key")) // once the lease has run out
}

func TestAnInlineRefreshEndsBeforeTheFreeze(t *testing.T) {
	t.Parallel()
	c := startChild(t, "recipe")
	c.makeStale("key")
	c.endFetch("the child's")
	c.ask("key")
	assert.Equal(t, "the child's", c.answer())
	c.freeze()
	gives(t, "the child's")(c.parentGets("key"))
}

func TestDeletedStaysDeletedThroughAFreeze(t *testing.T) {
	t.Parallel()
	c := startChild(t, "default")
	c.endFetch("old")
	c.ask("copied")
	assert.Equal(t, "old", c.answer())
	c.makeStale("refreshing")
	c.ask("refreshing")
	assert.Equal(t, "old", c.answer())
	c.awaitFetch()
	c.freeze()

	c.endFetch("fetched before the Delete")
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	// The child is not told, so only its clock can save it.
	require.NoError(t, c.client.ClientKillByFilter(t.Context(), "type", "pubsub").Err())
	for _, key := range []string{"copied", "refreshing"} {
		require.NoError(t, DeleteBeforeFreezing(ended, c.parent, key))
	}
	time.Sleep(1100 * time.Millisecond) // the freeze, longer than a local copy is trusted
	for _, key := range []string{"copied", "refreshing"} {
		c.endFetch("new")
		c.ask(key)
		assert.Equal(t, "new", c.answer())
	}
}
