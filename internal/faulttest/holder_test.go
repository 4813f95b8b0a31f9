package faulttest

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

const (
	holderEnv     = "FAULTTEST_HOLDER"
	holderLockTTL = 3 * time.Second
)

// holdLock is the child process: a fetch that lasts until its input is closed.
func holdLock(addr string) {
	c, err := corral.New(redis.NewClient(&redis.Options{Addr: addr, TLSConfig: redistest.TLSConfig(redistest.AllTLS)}), patient, corral.WithLock(holderLockTTL))
	if err == nil {
		_, err = corral.GetOrFetch(bg, c, "k", time.Hour, func(context.Context) ([]byte, error) {
			fmt.Println("fetching")
			return io.ReadAll(os.Stdin)
		})
	}
	fmt.Println("ended:", err)
}

func TestKilledHolderIsTakenOver(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	admin := s.Masters()[0].Client(t)
	holder := exec.CommandContext(t.Context(), os.Args[0])
	holder.Env = append(os.Environ(), holderEnv+"="+s.Addr())
	_, err := holder.StdinPipe()
	require.NoError(t, err)
	stdout, err := holder.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, holder.Start())
	t.Cleanup(func() { _ = holder.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	require.Equal(t, "fetching\n", line)

	var fetches atomic.Int64
	var instances []*instance
	var calls []<-chan outcome
	for range 3 {
		in := newInstance(t, s.Client(t), patient)
		instances = append(instances, in)
		for range 5 {
			calls = append(calls, in.begin("k", func(context.Context) (string, error) {
				fetches.Add(1)
				return "taken over", nil
			}))
		}
	}
	eventually(t, "the instances wait", func() bool {
		channels := admin.PubSubChannels(bg, "corral:{lease}:*").Val()
		return len(channels) == 1 && admin.PubSubNumSub(bg, channels[0]).Val()[channels[0]] == 3
	})
	require.Zero(t, fetches.Load())

	require.NoError(t, holder.Process.Kill())
	for _, call := range calls {
		require.Equal(t, outcome{value: "taken over"}, <-call)
	}
	var takeovers uint64
	for _, in := range instances {
		takeovers += in.Stats().Takeovers
	}
	require.EqualValues(t, 1, takeovers)
	require.EqualValues(t, 1, fetches.Load())
}

func TestTakeoverWaitsNoLongerThanTheLock(t *testing.T) {
	for _, heldFor := range []time.Duration{0, holderLockTTL / 2, 2 * holderLockTTL} {
		synctest.Test(t, func(t *testing.T) {
			s := redistest.Bubble(t)
			client := s.Client(t)
			finish := newInstance(t, client, corral.WithLock(holderLockTTL)).hold("k", "held")
			waiter := newInstance(t, s.Client(t)).begin("k", fetchOf("taken over"))
			time.Sleep(heldFor)
			synctest.Wait()
			require.Empty(t, waiter)

			require.NoError(t, client.Close()) // to Redis, the holder is dead
			killed := time.Now()
			require.Equal(t, outcome{value: "taken over"}, <-waiter)
			require.LessOrEqual(t, time.Since(killed), holderLockTTL+50*time.Millisecond)
			finish()
		})
	}
}
