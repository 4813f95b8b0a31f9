// Package compat tests that a released instance and a current one can share a
// Redis. Run it with .ci/compat, which builds the two.
package compat

import (
	"encoding/json"
	"flag"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/testenv"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

const (
	prefix   = "shop:"
	patience = 20 * time.Second // bounds waits for things that are sure to happen
)

var (
	released = flag.String("released", "", "the program in ./instance, built from a release")
	current  = flag.String("current", "", "the same, built from the working tree")
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

// bothWays runs test with the released instance as a, and then as b.
func bothWays(t *testing.T, test func(t *testing.T, a, b instance, rdb redis.UniversalClient)) {
	needsPrograms(t)
	t.Parallel()
	for name, programs := range map[string][2]string{"a is released": {*released, *current}, "b is released": {*current, *released}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Standalone(t)
			test(t, start(t, programs[0], server), start(t, programs[1], server), server.Client(t))
		})
	}
}

// startBoth is for a test that gives the released instance and the current one a part each.
func startBoth(t *testing.T) (older, newer instance, rdb redis.UniversalClient) {
	needsPrograms(t)
	t.Parallel()
	server := redistest.Standalone(t)
	return start(t, *released, server), start(t, *current, server), server.Client(t)
}

// An instance is one Cache of a running program, and one type of value.
type instance struct {
	process     *testenv.Process
	tier, value string
}

func start(t *testing.T, program string, server *redistest.Server) instance {
	process, err := testenv.StartFor(t, testenv.Server{
		Cmd:   exec.Command(program, server.Addr(), prefix),
		Ready: regexp.MustCompile(`listening on (\S+)\n`),
	})
	require.NoError(t, err)
	return instance{process, "redis", "struct"}
}

// as returns in for another type of value: see ./instance for their names.
func (in instance) as(value string) instance {
	in.value = value
	return in
}

// on returns another Cache of in's program.
func (in instance) on(tier string) instance {
	in.tier = tier
	return in
}

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}

// call returns the value, which is "" if there is none, or the error's text.
func (in instance) call(name, key, with string) string {
	response, err := client.Get("http://" + in.process.Found + "/" + in.tier + "/" + in.value + "/" + name + "/" + key + "?with=" + url.QueryEscape(with))
	if err != nil {
		return err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func (in instance) get(key string) string { return in.call("Get", key, "") }

// stats are some of corral.Stats.
type stats struct{ LockWaits, Takeovers, RedisErrors, Undecodable int }

func (in instance) stats(t *testing.T) (s stats) {
	t.Helper()
	response, err := client.Get("http://" + in.process.Found + "/" + in.tier + "/stats")
	require.NoError(t, err)
	defer func() { _ = response.Body.Close() }()
	require.NoError(t, json.NewDecoder(response.Body).Decode(&s))
	return s
}

// begin calls GetOrFetch in the background.
func (in instance) begin(key, originURL string) <-chan string {
	return in.beginCall("GetOrFetch", key, originURL)
}

func (in instance) beginCall(name, key, with string) <-chan string {
	answer := make(chan string, 1)
	go func() { answer <- in.call(name, key, with) }()
	return answer
}

// An origin answers every fetch with one value, once it has been released.
type origin struct {
	url     string
	fetches atomic.Int32
	release func()
}

func heldOrigin(t *testing.T, value string) *origin {
	released := make(chan struct{})
	o := &origin{release: sync.OnceFunc(func() { close(released) })}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		o.fetches.Add(1)
		<-released
		_, _ = io.WriteString(w, value)
	}))
	t.Cleanup(server.Close)
	t.Cleanup(o.release)
	o.url = server.URL
	return o
}

func newOrigin(t *testing.T, value string) *origin {
	o := heldOrigin(t, value)
	o.release()
	return o
}

func (o *origin) awaitFetch(t *testing.T) {
	t.Helper()
	eventually(t, "the fetch begins", func() bool { return o.fetches.Load() > 0 })
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, 5*time.Millisecond, "gave up waiting until %s", what)
}
