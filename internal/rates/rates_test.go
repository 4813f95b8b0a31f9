package rates

import (
	"context"
	"crypto/rand"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/store"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

func newMeter(t *testing.T, s *redistest.Server) *Meter {
	st := store.NewRedis(s.Client(t), store.Config{Prefix: t.Name(), Timeout: time.Minute})
	t.Cleanup(func() { st.Close() })
	return New(st)
}

func TestCountsReachAnotherInstance(t *testing.T) {
	redistest.Each(t, func(t *testing.T, s *redistest.Server) {
		a, b, key := newMeter(t, s), newMeter(t, s), time.Now().String()
		for range 30 {
			a.Count(key)
		}
		b.Count(key)
		require.NoError(t, a.Exchange(context.Background()))
		require.NoError(t, b.Exchange(context.Background()))
		assert.Equal(t, 31, b.PerMinute(key))
	})
}

func TestColdKeyStaysColdAmongAMillion(t *testing.T) {
	s := redistest.Standalone(t)
	reader, other := newMeter(t, s), newMeter(t, s)
	for i := range 1_000_000 {
		reader.Count(strconv.Itoa(i))
		if i%1000 == 0 {
			reader.Count("hot")
		}
		if i%100_000 == 99_999 {
			require.NoError(t, reader.Exchange(context.Background()))
		}
	}
	require.NoError(t, other.Exchange(context.Background()))

	assert.InDelta(t, 975, other.PerMinute("hot"), 25)
	assert.Zero(t, other.PerMinute("never read"))
	for i := 0; i < 1_000_000; i += 7 {
		if n := other.PerMinute(strconv.Itoa(i)); n > 1 {
			t.Fatalf("key %d was read once, and counted %d times", i, n)
		}
	}
	client := s.Client(t)
	for _, key := range client.Keys(context.Background(), "*").Val() {
		assert.LessOrEqual(t, client.ZCard(context.Background(), key).Val(), int64(topKept))
		assert.Positive(t, client.TTL(context.Background(), key).Val())
	}
}

func TestLargeFleetSharesASummary(t *testing.T) {
	redistest.Each(t, func(t *testing.T, s *redistest.Server) {
		ctx, prefix := t.Context(), rand.Text()
		st := store.NewRedis(s.Client(t), store.Config{Prefix: prefix, Timeout: time.Minute})
		defer st.Close()
		now, err := st.FleetTime(ctx)
		require.NoError(t, err)
		others := Counts{presence: 100 * 5 * presenceWeight, hashOf("k"): 30}
		require.NoError(t, st.AddCounts(ctx, periodOf(now), others, topKept, time.Minute))

		_, renew, err := st.LoadSummary(ctx, time.Hour)
		require.NoError(t, err)
		assert.True(t, renew)
		require.NoError(t, New(st).Exchange(ctx)) // there is no summary, so it makes one out of turn
		require.NoError(t, st.AddCounts(ctx, periodOf(now), others, topKept, time.Minute))

		m := New(st)
		require.NoError(t, m.Exchange(ctx))
		assert.Equal(t, 30, m.PerMinute("k"), "from the summary, and not the sets")
		assert.Equal(t, 100, m.Instances())
		for _, key := range []string{"summary", "turn", strconv.FormatInt(periodOf(now), 10)} {
			assert.Positive(t, s.Client(t).TTL(ctx, prefix+"corral:reads:"+key).Val(), key)
		}
	})
}
