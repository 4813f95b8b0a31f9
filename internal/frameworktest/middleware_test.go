package frameworktest

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// detached is how programs dropped a context's cancellation before context.WithoutCancel.
type detached struct {
	context.Context
	values context.Context
}

func (d detached) Value(key any) any { return d.values.Value(key) }

// wrappers are what a handler may do to its context before it passes that on.
var wrappers = map[string]func(context.Context) context.Context{
	"as it is":      func(ctx context.Context) context.Context { return ctx },
	"WithoutCancel": context.WithoutCancel,
	"detached":      func(ctx context.Context) context.Context { return detached{bg, ctx} },
	"with a timeout": func(ctx context.Context) context.Context {
		ctx, cancel := context.WithTimeout(carrying(context.WithoutCancel(ctx), nil), patience) // or it would outlast fasthttp's server
		time.AfterFunc(patience, cancel)
		return ctx
	},
}

// A middleware is a request, and the Cache that its middleware and its handler use.
type middleware struct {
	slot
	from  func() context.Context // what the middleware gives to corral
	cache *corral.Cache
}

// next puts ctx in the request, and runs handler.
func (m middleware) next(ctx context.Context, handler func(context.Context)) {
	defer m.set(m.get())
	m.set(ctx)
	handler(m.pass())
}

// inEachMiddleware runs a test inside a request, in every framework and router. It must not call t.FailNow.
func inEachMiddleware(t *testing.T, test func(*testing.T, middleware)) {
	run := func(t *testing.T, s *service) {
		serve := func(name string, setUp func(*middleware)) {
			t.Run(name, func(t *testing.T) {
				c := s.cache(name, corral.WithLocal(1<<20))
				require.NoError(t, corral.Set(bg, c, "row", "committed", time.Hour))
				s.as("ada", func(r request) string {
					m := middleware{r.slot, r.get, c}
					setUp(&m)
					test(t, m)
					return ""
				})
			})
		}
		for name, wrap := range wrappers {
			serve(name, func(m *middleware) {
				pass := m.pass
				m.pass = func() context.Context { return wrap(pass()) }
			})
		}
		if s.name != "iris" { // whose Value would call itself for ever
			serve("from the handler's context", func(m *middleware) { m.from = m.pass })
		}
	}
	inEach(t, nil, run)
	inEachRouter(t, func(t *testing.T, s *service, _ router) { run(t, s) })
}

// query stands for a fetch that uses the database's transaction if its context has one.
func query(ctx context.Context) (string, error) {
	if ctx.Value(txKey{}) != nil {
		return "uncommitted", nil
	}
	return "from the pool", nil
}

func read(ctx context.Context, c *corral.Cache, key string, fetch func(context.Context) (string, error)) string {
	return answer(corral.GetOrFetch(ctx, c, key, time.Hour, fetch))
}

func TestMiddlewaresTransactionHolds(t *testing.T) {
	inEachMiddleware(t, func(t *testing.T, m middleware) {
		c := m.cache
		assert.NoError(t, c.Transaction(m.from(), func(ctx context.Context) error {
			m.next(context.WithValue(ctx, txKey{}, true), func(ctx context.Context) {
				var together sync.WaitGroup
				for _, key := range []string{"row", "absent"} {
					together.Go(func() { assert.Equal(t, "uncommitted", read(ctx, c, key, query), key) })
				}
				together.Wait()
				assert.Equal(t, "uncommitted", read(corral.Bypass(ctx), c, "row", query))
				assert.Equal(t, "committed", answer(corral.GetOrFetch(ctx, c, "row", time.Hour, query, corral.WithTransactionHits(true))))
				assert.True(t, corral.RecentlyChanged(ctx))
				assert.NoError(t, corral.Set(ctx, c, "absent", "uncommitted", time.Hour))
				assert.NoError(t, c.Transaction(ctx, func(ctx context.Context) error {
					assert.NotNil(t, ctx.Value(txKey{}))
					return c.Delete(ctx, "row")
				}))
			})
			for _, key := range []string{"row", "absent"} {
				assert.Equal(t, "marked", read(bg, c, key, func(ctx context.Context) (string, error) {
					if corral.RecentlyChanged(ctx) {
						return "marked", nil
					}
					return "unmarked", nil
				}), key)
			}
			return nil
		}))
		assert.Equal(t, "from the pool", read(m.pass(), c, "row", query))
		assert.Equal(t, "from the pool", answer(first(corral.Get[string](m.pass(), c, "row"))), "the cache is used again")
	})
}

// The handler's own scope does not hide a transaction that is put in the request later.
func TestScopesOfTheHandlerAndTheRequestBothHold(t *testing.T) {
	inEach(t, func(f framework) bool { return f.name == "gin" || f.name == "Fiber 3" }, func(t *testing.T, s *service) {
		c := s.cache("both")
		s.as("ada", func(r request) string {
			bypassed := corral.Bypass(r.pass())
			assert.NoError(t, c.Transaction(r.get(), func(ctx context.Context) error {
				r.set(ctx)
				return corral.Set(bypassed, c, "row", "uncommitted", time.Hour)
			}))
			return ""
		})
		assert.Empty(t, cached(t, c, "row"))
	})
}

func first(value string, _ bool, err error) (string, error) { return value, err }

func TestMiddlewaresBypassHolds(t *testing.T) {
	inEachMiddleware(t, func(t *testing.T, m middleware) {
		c := m.cache
		assert.Equal(t, "committed", read(m.pass(), c, "row", query)) // it has a local copy now
		m.next(corral.Bypass(m.from()), func(ctx context.Context) {
			assert.Equal(t, "from the pool", read(ctx, c, "row", query))
			assert.Equal(t, "from the pool", read(ctx, c, "absent", query))
			assert.NoError(t, corral.Refresh(ctx, c, "page", time.Hour, func(ctx context.Context) (string, error) {
				return read(ctx, c, "row", query), nil
			}))
		})
		for key, want := range map[string]string{"row": "committed", "absent": "", "page": "from the pool"} {
			assert.Equal(t, want, answer(first(corral.Get[string](bg, c, key))), key)
		}
	})
}

// The middleware caches whole pages, so the handler runs inside its fill. That changes the
// request on another goroutine, so Take is never given the router's own context.
func TestMiddlewaresFetchHolds(t *testing.T) {
	inEachMiddleware(t, func(t *testing.T, m middleware) {
		c := m.cache
		stored := func(key string, handler func(context.Context)) func() bool {
			var page string
			assert.NoError(t, c.Take(m.get(), key, time.Hour, &page, func(ctx context.Context) error {
				m.next(ctx, handler)
				page = "page"
				return nil
			}))
			return func() bool { return answer(first(corral.Get[string](bg, c, key))) == "page" }
		}
		for tag, handler := range map[string]func(context.Context){
			"own": func(ctx context.Context) { corral.Tag(ctx, "own") },
			"of a row": func(ctx context.Context) {
				read(ctx, c, "tagged", func(ctx context.Context) (string, error) {
					corral.Tag(ctx, "of a row")
					return "row", nil
				})
			},
		} {
			isCached := stored(tag, handler)
			assert.True(t, isCached(), tag)
			assert.NoError(t, c.DeleteTags(bg, tag))
			assert.False(t, isCached(), tag)
		}
		assert.False(t, stored("ExpireAt", func(ctx context.Context) { corral.ExpireAt(ctx, time.Time{}) })())
		isCached := stored("SetTTL", func(ctx context.Context) { corral.SetTTL(ctx, time.Millisecond) })
		assert.Eventually(t, func() bool { return !isCached() }, patience, time.Millisecond)
		stored("recursive", func(ctx context.Context) {
			assert.Contains(t, read(ctx, c, "recursive", query), "its own key")
		})
	})
}
