package request

import (
	"context"
	"database/sql"
	"log/slog"
	"net/http"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var bg = context.Background()

// Params has the shape of httprouter's.
type Params []struct{ Key, Value string }

// afterCall returns what a fetch has of ctx once its call has returned.
func afterCall(ctx context.Context) context.Context {
	kept, _, end := Keep(ctx)
	end()
	return kept
}

// newKey returns a key that no type of context has been asked for.
func newKey() any { return new(int) }

// forwarding has a parent that cannot be found.
func forwarding(parent context.Context) context.Context { return lookup{bg, parent.Value} }

func TestParametersAreCopied(t *testing.T) {
	for name, wrap := range map[string]func(routed context.Context) context.Context{
		"bare":         func(routed context.Context) context.Context { return routed },
		"in a wrapper": func(routed context.Context) context.Context { return &foreign{routed} },
		"in a request": func(routed context.Context) context.Context {
			return &ofRequest{bg, new(http.Request).WithContext(routed)}
		},
		"where nothing shows": forwarding,
	} {
		k, params := newKey(), Params{{"user", "ada"}}
		ctx := wrap(context.WithValue(bg, k, params))
		late := afterCall(ctx)
		assert.Nil(t, late.Value(k), name)
		assert.Error(t, Lost(late), name)

		during, _, end := Keep(ctx)
		early := during.Value(k)
		end()
		next, nested := afterCall(ctx), afterCall(afterCall(ctx))
		params[0].Value = "bob"
		assert.Equal(t, Params{{"user", "ada"}}, early, name)
		for _, kept := range []context.Context{during, next, nested} {
			assert.Equal(t, Params{{"user", "ada"}}, kept.Value(k), name)
			assert.NoError(t, Lost(kept), name)
		}
	}
}

func TestParametersAreCopiedWhenTheyAreFirstAskedFor(t *testing.T) {
	k, params := newKey(), Params{{"user", "ada"}}
	kept, _, end := Keep(context.WithValue(bg, k, params))
	early := kept.Value(k)
	end()
	params[0].Value = "bob"
	assert.Equal(t, Params{{"user", "ada"}}, early)
	assert.Equal(t, early, kept.Value(k))
	assert.NoError(t, Lost(kept))
}

type ofRequest struct {
	context.Context
	r *http.Request
}

func (c *ofRequest) Value(key any) any { return c.r.Context().Value(key) }

func TestAHiddenValueStaysHidden(t *testing.T) {
	routed := context.WithValue(bg, key{}, Params{{"user", "ada"}})
	assert.Nil(t, afterCall(context.WithValue(routed, key{}, nil)).Value(key{}))
	assert.Nil(t, afterCall(lookup{routed, func(any) any { return nil }}).Value(key{}))
}

func TestParametersOfARequestThatIsOverAreLost(t *testing.T) {
	k := newKey()
	ended, cancel := context.WithCancel(context.WithValue(bg, k, Params{{"user", "ada"}}))
	cancel()
	for range 2 { // the second call knows the key
		kept := afterCall(ended)
		assert.Nil(t, kept.Value(k))
		assert.ErrorContains(t, Lost(kept), "request.Params")
	}
}

func TestStringsAreCopied(t *testing.T) {
	type tenant struct{ name string }
	buffer := []byte("ada")
	name := unsafe.String(&buffer[0], len(buffer))
	kept := afterCall(context.WithValue(context.WithValue(bg, key{}, name), tenant{}, tenant{name}))
	copy(buffer, "bob")
	assert.Equal(t, "ada", kept.Value(key{}))
	assert.Equal(t, tenant{"ada"}, kept.Value(tenant{}))
}

// own is a program's context, which may or may not come from a pool.
type own struct {
	context.Context
	mu   sync.Mutex
	key  any
	user string
}

func (c *own) Value(key any) any {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key == c.key {
		return c.user
	}
	return c.Context.Value(key)
}

func newOwn() *own {
	return &own{Context: context.WithValue(bg, key{}, "span"), key: newKey(), user: "ada"}
}

func TestAnUnknownContextIsAskedOnlyDuringItsCall(t *testing.T) {
	c := newOwn()
	first := afterCall(context.WithoutCancel(c))
	parent := c.Context
	c.Context = nil // which would panic
	assert.Equal(t, "span", first.Value(key{}))
	require.NoError(t, Lost(first), "that was read during the call")
	for _, k := range []any{c.key, newKey(), []int{1}, []int{1}, nil} {
		assert.Nil(t, first.Value(k))
	}
	require.ErrorContains(t, Lost(first), "*request.own")

	c.Context = parent
	second := afterCall(c)
	c.user = "bob"
	assert.Equal(t, "ada", second.Value(c.key), "this call knew the key")
	assert.NoError(t, Lost(second))
}

func TestAnUnknownContextIsAskedAgainDuringItsCall(t *testing.T) {
	c := newOwn()
	kept, _, end := Keep(c)
	assert.Equal(t, "ada", kept.Value(c.key))
	c.user = "ada lovelace"
	assert.Equal(t, "ada lovelace", kept.Value(c.key))
	end()
	c.user = "bob"
	assert.Equal(t, "ada lovelace", kept.Value(c.key))
	assert.NoError(t, Lost(kept))
}

func TestAPooledValueIsLentOnlyDuringItsCall(t *testing.T) {
	k, pooled := newKey(), &reused{bg}
	ctx := forwarding(context.WithValue(bg, k, pooled))
	early, _, end := Keep(ctx)
	assert.Same(t, pooled, early.Value(k))
	require.NoError(t, Lost(early))
	end()
	require.ErrorContains(t, Lost(early), "*request.reused")

	late := afterCall(ctx)
	require.NoError(t, Lost(late))
	assert.Nil(t, late.Value(k))
	assert.ErrorContains(t, Lost(late), "*request.reused")
}

func TestACycleOfContextsEnds(t *testing.T) {
	c := &beside{Context: context.WithValue(bg, key{}, "ada")}
	c.other = context.WithoutCancel(c)
	assert.Equal(t, "ada", afterCall(c).Value(key{}))
}

func TestWhatIsLearnedIsBounded(t *testing.T) {
	type counted struct{ context.Context }
	kept, _, end := Keep(counted{bg})
	defer end()
	for i := range 2 * maxAnswers {
		kept.Value(i)
	}
	assert.Len(t, layoutOf(counted{}).asked.all(), maxAsked)
	assert.Len(t, kept.Value(valuesKey{}).(*values).answers, maxAnswers)
}

func TestOtherValuesAreThemselves(t *testing.T) {
	for _, value := range []any{newOwn(), slog.Default(), &sql.DB{}, (*own)(nil), new(http.Request), (*http.Request)(nil)} {
		kept := afterCall(context.WithValue(context.WithValue(bg, key{}, value), newKey(), Params{}))
		assert.True(t, value == kept.Value(key{}), "%T", value)
		assert.NoError(t, Lost(kept))
	}
}

func TestAContextMayPanicForAKeyThatItsOwnFetchNeverAsksFor(t *testing.T) {
	k := newKey()
	as := func(user *string) context.Context {
		return lookup{bg, func(key any) any {
			if key == k {
				return *user
			}
			return nil
		}}
	}
	kept, _, end := Keep(as(new("ada")))
	assert.Equal(t, "ada", kept.Value(k))
	end()
	assert.NotPanics(t, func() { assert.NoError(t, Lost(afterCall(as(nil)))) })
}

func TestParametersUnderAContextThatOutlastsItsRequest(t *testing.T) {
	request, cancel := context.WithCancel(bg)
	params := Params{{"user", "ada"}}
	detached := context.WithoutCancel(context.WithValue(request, key{}, params))
	cancel()

	kept, _, end := Keep(detached)
	assert.Equal(t, params, kept.Value(key{}), "the client may have hung up on a handler that goes on")
	assert.NoError(t, Lost(kept))
	end()

	params[0].Value = "bob"
	refresh := afterCall(detached)
	assert.Nil(t, refresh.Value(key{}))
	assert.Error(t, Lost(refresh))
}

// The race detector is the judge of this one.
func TestACallMayRunBesideTheNextRequest(*testing.T) {
	params := Params{{"user", "ada"}}
	routed := context.WithValue(bg, newKey(), params)
	r := new(http.Request).WithContext(routed)
	var next sync.WaitGroup
	next.Go(func() { params[0].Value, r.Method = "bob", http.MethodGet })
	afterCall(context.WithValue(routed, newKey(), r))
	next.Wait()
}
