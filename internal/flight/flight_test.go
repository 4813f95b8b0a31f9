package flight

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
)

// A rig is a table whose functions are names.
type rig struct {
	*testing.T
	Table[string]
}

func (r *rig) call(function string, keys ...string) *Call[string] {
	c := &Call[string]{Origin: function}
	for _, key := range keys {
		c.Waiters = append(c.Waiters, Waiter[string]{Key: key, ID: function + key, Began: r.Stamp()})
	}
	return c
}

func (r *rig) join(c *Call[string]) []*Flight[string] {
	started, err := r.Join(c)
	require.NoError(r, err)
	return started
}

// begin starts the fetch of c's new flights, under the given lease.
func (r *rig) begin(c *Call[string], token uint64) *Fetch[string] {
	run := &Fetch[string]{Holders: []uint32{uint32(token)}, Fills: true, Outlived: func(time.Time) {}}
	run.Values, run.Cancel = context.WithCancelCause(context.Background())
	r.Choose(run, r.join(c))
	for _, f := range run.Flights {
		f.Token = token
	}
	require.True(r, r.Begin(run, 0))
	return run
}

func (r *rig) inside(run *Fetch[string], keys ...string) *Call[string] {
	c := r.call("nested", keys...)
	c.Parent = run
	return c
}

func TestWhoJoinsARunningFetch(t *testing.T) {
	const join, behind, apart = "join", "behind", "apart"
	for name, c := range map[string]struct {
		token  uint64
		change func(*rig, *Call[string], *Flight[string])
		want   string
	}{
		"began before it":     {7, func(_ *rig, c *Call[string], _ *Flight[string]) { c.Waiters[0].Began = 0 }, join},
		"saw its lease":       {7, func(_ *rig, c *Call[string], _ *Flight[string]) { c.Waiters[0].Seen.Token = 7 }, join},
		"there are no leases": {0, func(_ *rig, _ *Call[string], f *Flight[string]) { f.Lockless = true }, join},
		"its lease is gone":   {7, func(*rig, *Call[string], *Flight[string]) {}, apart},
		"could not read":      {7, func(_ *rig, c *Call[string], _ *Flight[string]) { c.Waiters[0].ReadFailed = true }, behind},
		"it has no lease":     {0, func(*rig, *Call[string], *Flight[string]) {}, behind},
		"it is revoked":       {7, func(r *rig, c *Call[string], _ *Flight[string]) { c.Waiters[0].Began = 0; r.RevokePrefix("k") }, apart},
		"it came to nothing":  {7, func(_ *rig, c *Call[string], f *Flight[string]) { c.Waiters[0].Began = 0; f.SetResult(&Result{}) }, apart},
		"another version":     {7, func(_ *rig, c *Call[string], _ *Flight[string]) { c.Waiters[0].Began, c.Kind.Version = 0, 1 }, apart},
	} {
		r := &rig{T: t}
		running := r.begin(r.call("first", "k"), c.token).Flights[0]
		late := r.call("late", "k")
		c.change(r, late, running)
		got := join
		if started := r.join(late); len(started) > 0 && len(started[0].Behind) > 0 {
			got = behind
		} else if len(started) > 0 {
			got = apart
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestHandOver(t *testing.T) {
	r := &rig{T: t}
	first, second, third := r.call("first", "a", "b", "c"), r.call("second", "b"), r.call("third", "c")
	flights := r.join(first)
	assert.Empty(t, r.join(second))
	assert.Empty(t, r.join(third))
	r.Leave(first)

	var run Fetch[string]
	r.Choose(&run, flights)
	assert.Equal(t, flights[1:2], run.Flights)
	assert.Same(t, second, run.Call)
	assert.Equal(t, []any{"secondb"}, run.IDs)
	r.Leave(second)
	assert.False(t, r.Begin(&run, 0))

	r.Finish(flights)
	assert.Zero(t, r.Keys())
}

func TestPooledCallAbandonsItsFetch(t *testing.T) {
	r := &rig{T: t}
	pooled, joiner := r.call("pooled", "k"), r.call("joiner", "k")
	pooled.Confined = true
	run := r.begin(pooled, 7)
	r.Detach(pooled, time.Now())
	require.ErrorIs(t, context.Cause(run.Values), ErrCallerLeft)
	assert.Len(t, r.join(joiner), 1)
}

func TestWaitersWhoLeftAreForgotten(t *testing.T) {
	r := &rig{T: t}
	f := r.join(r.call("first", "k"))[0]
	for range 1000 {
		c := r.call("impatient", "k")
		r.join(c)
		r.Leave(c)
	}
	assert.Less(t, len(f.waiters), 5)
}

func TestCycles(t *testing.T) {
	r := &rig{T: t}
	a, b, c := r.begin(r.call("a", "a"), 1), r.begin(r.call("b", "b", "b2"), 3), r.begin(r.call("c", "c"), 5)
	assert.False(t, r.join(r.inside(a, "b"))[0].Cyclic)
	waitsForC := r.inside(b, "c")
	remote := r.join(waitsForC)
	assert.False(t, remote[0].Cyclic)
	blocked, _ := r.Blocked(remote)
	assert.ElementsMatch(t, []uint32{1, 3}, blocked)
	assert.True(t, r.join(r.inside(c, "a"))[0].Cyclic)
	assert.True(t, r.join(r.inside(b, "b2"))[0].Cyclic)
	_, err := r.Join(r.inside(b, "b2", "x", "b"))
	require.ErrorIs(t, err, ErrOwnKey)

	r.Leave(waitsForC)
	assert.False(t, r.join(r.inside(c, "a"))[0].Cyclic, "the cycle is broken")
}

func TestDemandFollowsTheCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, wake := &rig{T: t}, make(chan struct{}, 1)
		first, second := r.call("first", "k"), r.call("second", "k")
		second.Budget = budget.New(time.Now().Add(time.Second), &budget.Usual{})
		flights := r.join(first)
		r.Notify(flights, wake)
		r.join(second)
		hurried := func() bool { d := r.Demand(flights); return d.Hurried() }
		assert.False(t, hurried())
		r.Hurry(second)
		<-wake
		assert.True(t, hurried())
		time.Sleep(time.Second)
		assert.False(t, hurried(), "a fetch would be too late for the caller who asked")

		r.Changed("k")
		<-wake
		assert.Equal(t, []bool{true}, r.TakeChanged(flights))
		assert.Equal(t, []bool{false}, r.TakeChanged(flights))

		r.Leave(first)
		assert.True(t, r.Demand(flights).Wanted)
		r.Leave(second)
		<-wake
		assert.False(t, r.Demand(flights).Wanted)
	})
}

func TestFewFetchesGoOnWithNobodyWaiting(t *testing.T) {
	r := &rig{T: t}
	desert := func(key string) *Fetch[string] {
		c := r.call("f", key)
		run := r.begin(c, 7)
		r.Leave(c)
		return run
	}
	var runs []*Fetch[string]
	for i := range firstUnwaited {
		runs = append(runs, desert(strconv.Itoa(i)))
		require.NoError(t, runs[i].Values.Err())
	}
	require.ErrorIs(t, context.Cause(desert("one more").Values), ErrOverdue)
	runs[0].Flights[0].SetResult(&Result{Fetched: true})
	r.Finish(runs[0].Flights)
	require.NoError(t, desert("in its place").Values.Err())
	require.NoError(t, desert("for its success").Values.Err())
	r.Finish(runs[1].Flights)
	require.ErrorIs(t, context.Cause(desert("after a failure").Values), ErrOverdue)
}

func TestWhatACallerMayTake(t *testing.T) {
	failure, value := errors.New("failed"), entry.Entry{Kind: entry.Value, ID: 9}
	for name, c := range map[string]struct {
		result Result
		change func(*Call[string])
		want   bool
	}{
		"a fetched value":               {Result{Entry: value}, nil, true},
		"nothing":                       {Result{}, nil, false},
		"a value read before its call":  {Result{Entry: value, ReadAt: 1}, nil, false},
		"one whose lease it saw":        {Result{Entry: value, ReadAt: 1}, func(c *Call[string]) { c.Waiters[0].Seen.Token = 9 }, true},
		"a batch's omission":            {Result{Omitted: true, Batch: true}, nil, false},
		"the origin's failure":          {Result{Err: failure}, nil, true},
		"a batch's refusal":             {Result{Err: failure, Definitive: true, Batch: true}, nil, false},
		"a shorter timeout's error":     {Result{Err: failure, Timeout: time.Second}, nil, false},
		"its own timeout's error":       {Result{Err: failure, Timeout: time.Second}, func(c *Call[string]) { c.Timeout = time.Second }, true},
		"what another's id may cause":   {Result{Err: failure, Suspects: 2}, nil, false},
		"the same, after further tries": {Result{Err: failure, Suspects: 2}, func(c *Call[string]) { c.Round = 2 }, true},
	} {
		r := &rig{T: t}
		call := r.call("f", "k")
		if c.change != nil {
			c.change(call)
		}
		r.join(call)[0].SetResult(&c.result)
		assert.Equal(t, c.want, r.Take(&call.Waiters[0]) != nil, name)
	}
}
