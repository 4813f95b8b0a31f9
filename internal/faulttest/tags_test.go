package faulttest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/netfault"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

var taggedT = corral.WithTags(func(string) []string { return []string{"t"} })

func TestDeleteTagsThatLandsLateRevivesNothing(t *testing.T) {
	t.Parallel()
	for name, lock := range map[string]corral.Option{"lock": corral.WithLock(time.Minute), "no lock": corral.WithoutLock()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, patient, lock, taggedT)
			require.NoError(t, p.in.DeleteTags(bg, "load the script"))
			land := p.holdBack(entry.TagPrefix+"t", "set", true)
			require.NoError(t, p.in.DeleteTags(bg, "t"))
			p.in.fill("k", "old")
			require.NoError(t, p.in.DeleteTags(bg, "t"))
			land()
			require.Empty(t, p.in.cached("k"))
		})
	}
}

// Without its key, a tag that has been deleted looks like a new one.
func TestFailedDeleteTagsUndoesNoEarlierOne(t *testing.T) {
	t.Parallel()
	p := newPair(t, patient)
	reader := newInstance(t, p.server.Client(t), patient, taggedT)
	finish := reader.hold("k", "old")
	require.NoError(t, p.other.DeleteTags(bg, "t"))
	p.setRule(func(dir netfault.Direction, chunk []byte) netfault.Fault {
		return netfault.Fault{Cut: isRequestWith(dir, chunk, entry.TagPrefix) && !isRequestWith(dir, chunk, deleteRequest)}
	})
	require.Error(t, p.in.DeleteTags(bg, "t"))
	finish()
	require.Empty(t, reader.cached("k"))
}

func TestFullRedisTakesDeleteTags(t *testing.T) {
	t.Parallel()
	client := redistest.Standalone(t).Client(t)
	in, lockless := newInstance(t, client, patient, taggedT), newInstance(t, client, patient, corral.WithoutLock())
	in.fill("k", "old")
	do(t, client, "config set maxmemory 1")
	require.NoError(t, in.DeleteTags(bg, "t"))
	require.Empty(t, lockless.cached("k"))
	require.Equal(t, "new", in.read("k", "new"))

	do(t, client, "config set maxmemory 0")
	in.fill("k", "old")
	do(t, client, "config set maxmemory 1")
	require.ErrorContains(t, lockless.DeleteTags(bg, "t"), "OOM")
	require.Empty(t, in.cached("k"))
}
