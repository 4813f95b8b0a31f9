package store

import (
	"context"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

const redisTimeout = 500 * time.Millisecond

var bg = context.Background()

// A rig is a Store in virtual time, whose round trips pass a gate.
type rig struct {
	*Redis
	noEvents
	server *redistest.Server
	gate   atomic.Pointer[redistest.Gate]
	faults atomic.Int64
}

func (r *rig) Fault(error) { r.faults.Add(1) }

func onRedis(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{server: redistest.Bubble(t)}
		r.before("", nil)
		client := r.server.Client(t)
		client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error { return (*r.gate.Load())(cmds) }))
		r.Redis = NewRedis(client, Config{Timeout: redisTimeout, Scripts: true, Events: r})
		t.Cleanup(func() { r.Close() })
		test(t, r)
	})
}

// before has f run before each round trip that starts with the named command.
func (r *rig) before(name string, f func() error) {
	g := redistest.Gate(func(cmds []redis.Cmder) error {
		if redistest.WithoutPeeks(cmds)[0].Name() == name {
			return f()
		}
		return nil
	})
	r.gate.Store(&g)
}

func valueOf(payload string) *entry.Entry {
	return &entry.Entry{Kind: entry.Value, ID: entry.NewToken(), Payload: payload}
}

func (r *rig) claim(t *testing.T, keys ...string) (leases []Lease) {
	claims := make([]Claim, len(keys))
	for i, key := range keys {
		seen := r.Read(bg, key).Entry
		claims[i] = Claim{Key: key, Seen: &seen}
	}
	r.Claim(claims, time.Hour)
	for _, c := range claims {
		require.True(t, c.Won, c.Err)
		leases = append(leases, Lease{c.Key, c.Token})
	}
	return leases
}

func ended() context.Context {
	ctx, cancel := context.WithCancel(bg)
	cancel()
	return ctx
}

func TestRedisCommitsOnlyUnderItsLease(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.Set(bg, "dropped", valueOf("old"), 0))
		leases := r.claim(t, "stored", "revoked", "dropped")
		require.Equal(t, Holder(leases[0].Token), Holder(leases[2].Token))
		require.NoError(t, r.Invalidate(bg, []string{"revoked"}, Invalidation{}))

		var revoked atomic.Bool
		revoked.Store(true)
		writes := []Write{
			{Lease: leases[0], Entry: valueOf("v")}, {Lease: leases[1], Entry: valueOf("v")}, {Lease: leases[2]},
			{Lease: Lease{Key: "unleased"}, Entry: valueOf("v"), Revoked: &revoked},
		}
		r.Commit(writes)
		for i, want := range []error{nil, ErrRevoked, nil, ErrRevoked} {
			assert.Equal(t, want, writes[i].Err, i)
		}
		require.Equal(t, []string{"stored"}, r.server.Mini.Keys())
	})
}

func TestRedisReleasesAClaimThatLandsLate(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		r.before("set", func() error { time.Sleep(3 * time.Second); return nil })
		claims := []Claim{{Key: "k", Seen: &entry.Entry{}}}
		r.Claim(claims, time.Hour)
		require.ErrorIs(t, claims[0].Err, ErrTimeout)
		require.Zero(t, claims[0].Token)
		require.NoError(t, r.server.Mini.Set("k", (&entry.Entry{Kind: entry.Claimed, Token: r.queuedToken()}).Encode(0)))
		time.Sleep(3 * time.Second)
		require.Empty(t, r.server.Mini.Keys())
	})
}

func (r *rig) queuedToken() uint64 {
	time.Sleep(time.Second + dutyPause/2) // the first attempts find no lease
	r.duties.mu.RLock()
	defer r.duties.mu.RUnlock()
	for lease := range r.duties.releases {
		return lease.Token
	}
	return 0
}

func TestRedisWatchReadsLargeValuesApart(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		for _, size := range []int{1, watchBytes - entry.HeaderSize, 2 * watchBytes} {
			payload := strings.Repeat("x", size)
			require.NoError(t, r.Set(bg, "k", valueOf(payload), 0))
			r.claim(t, "k")
			watches := []Watch{{Key: "k", Seen: &entry.Entry{}}}
			r.Watch(watches)
			require.Equal(t, payload, watches[0].Entry.Payload)
			require.Equal(t, time.Hour, watches[0].Held)
		}
	})
}

func TestRedisWritesTakeEffectInOrder(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		r.before("evalsha", func() error { time.Sleep(redisTimeout / 16); return nil })
		require.Error(t, r.Set(ended(), "k", valueOf("first"), 0))
		require.Error(t, r.Invalidate(ended(), []string{"other", "k", "k"}, Invalidation{}))
		require.Error(t, r.Set(ended(), "k", valueOf("last"), 0))
		require.Equal(t, "last", r.Read(bg, "k").Entry.Payload)

		require.Error(t, r.Set(ended(), "k", valueOf("v"), 0))
		require.NoError(t, r.DeletePrefix(bg, "k"))
		time.Sleep(time.Second)
		require.Empty(t, r.server.Mini.Keys())
		require.Empty(t, r.order.last)
		require.Empty(t, r.order.detached)
	})
}

func TestRedisMakesUpForADetachedWrite(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.Set(bg, "k", valueOf("old"), 0))
		r.before("del", func() error { return redistest.ReplyError("NOREPLICAS none") })
		require.ErrorIs(t, r.Invalidate(ended(), []string{"k"}, Invalidation{}), context.Canceled)
		require.ErrorIs(t, r.Read(bg, "k").Err, ErrPending)
		synctest.Wait()
		require.EqualValues(t, 1, r.faults.Load())

		require.NoError(t, r.Set(bg, "k", valueOf("new"), 0))
		require.Zero(t, r.Pending())
		r.before("", nil)
		time.Sleep(time.Second)
		require.Equal(t, "new", r.Read(bg, "k").Entry.Payload)
	})
}

func TestRedisWritesThatHangDoNotAddUp(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		released := make(chan struct{})
		defer close(released)
		r.before("del", func() error { <-released; return nil })
		began := time.Now()
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { assert.Error(t, r.Invalidate(bg, []string{"k"}, Invalidation{})) })
		}
		wg.Wait()
		require.Less(t, time.Since(began), 4*redisTimeout)
	})
}

func TestRedisCloseTriesDeletesInAnOutage(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.Set(bg, "k", valueOf("old"), 0))
		r.before("getrange", func() error { return io.EOF })
		r.server.SetDown(true)
		require.Error(t, r.Invalidate(bg, []string{"k"}, Invalidation{}))
		r.server.SetDown(false)
		require.NotNil(t, r.Outage("k"))
		require.Zero(t, r.Close())
		require.Empty(t, r.server.Mini.Keys())
	})
}

func TestAnnouncementsBeyondTheirRoomBecomeOne(t *testing.T) {
	var d duties
	d.init()
	for i := range maxDuties + 10 {
		d.queueAnnouncements(notify.Change{Key: strconv.Itoa(i)})
	}
	require.Len(t, d.announcements, maxDuties+1)
	require.Contains(t, d.announcements, notify.Change{Kind: notify.Prefix})
}

func TestRedisSharesWaits(t *testing.T) {
	onRedis(t, func(t *testing.T, r *rig) {
		_, err := r.ShareWaits([]Wait{{1, 3}}, time.Second)
		require.NoError(t, err)
		all, err := r.ShareWaits([]Wait{{3, 1<<32 - 1}}, time.Minute)
		require.NoError(t, err)
		require.ElementsMatch(t, []Wait{{1, 3}, {3, 1<<32 - 1}}, all)

		time.Sleep(2 * time.Second)
		all, err = r.ShareWaits(nil, time.Second)
		require.NoError(t, err)
		require.Equal(t, []Wait{{3, 1<<32 - 1}}, all)
	})
}
