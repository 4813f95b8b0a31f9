package frameworktest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	chi4 "github.com/go-chi/chi"
	"github.com/go-chi/chi/v5"
	"github.com/gorilla/mux"
	"github.com/julienschmidt/httprouter"
	echo4 "github.com/labstack/echo/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// A router puts its parameters in the request's context, where a fetch can find them.
type router struct {
	route func(h http.HandlerFunc) http.Handler   // serves /<user>
	take  func(ctx context.Context) func() string // gets the parameters now, and the user's name from them later
}

var routers = map[string]router{
	"chi":                {routeChi, takeChi},
	"chi in a wrapper":   {wrapping(routeChi, func(r *http.Request) context.Context { return &appContext{Context: r.Context()} }), takeChi},
	"chi in a field":     {wrapping(routeChi, func(r *http.Request) context.Context { return requestContext{bg, r} }), takeChi},
	"chi's request":      {wrapping(routeChi, func(r *http.Request) context.Context { return carrying(r.Context(), r) }), takeChiFromRequest},
	"chi's sub-router":   {routeMounted, takeChi},
	"chi with a timeout": {routeWithTimeout, takeChi},
	"chi 4": {
		func(h http.HandlerFunc) http.Handler {
			r := chi4.NewRouter()
			r.Get("/{user}", h)
			return r
		},
		func(ctx context.Context) func() string {
			route := chi4.RouteContext(ctx)
			return func() string { return route.URLParam("user") }
		},
	},
	"httprouter": {
		func(h http.HandlerFunc) http.Handler {
			r := httprouter.New()
			r.Handler(http.MethodGet, "/:user", h)
			return r
		},
		func(ctx context.Context) func() string {
			params := httprouter.ParamsFromContext(ctx)
			return func() string { return params.ByName("user") }
		},
	},
	"gorilla": {
		func(h http.HandlerFunc) http.Handler {
			r := mux.NewRouter()
			r.Handle("/{user}", h)
			return r
		},
		func(ctx context.Context) func() string {
			vars := mux.Vars(new(http.Request).WithContext(ctx))
			return func() string { return vars["user"] }
		},
	},
}

func routeChi(h http.HandlerFunc) http.Handler {
	r := chi.NewRouter()
	r.Get("/{user}", h)
	return r
}

func routeMounted(h http.HandlerFunc) http.Handler {
	outer, inner := chi.NewRouter(), chi.NewRouter()
	inner.Get("/", h)
	outer.Mount("/{user}", inner)
	return outer
}

func routeWithTimeout(h http.HandlerFunc) http.Handler {
	return routeChi(http.TimeoutHandler(h, patience, "").ServeHTTP)
}

func takeChi(ctx context.Context) func() string {
	route := chi.RouteContext(ctx)
	return func() string { return route.URLParam("user") }
}

func takeChiFromRequest(ctx context.Context) func() string {
	r := ctx.Value(routerKey{}).(*http.Request)
	return func() string { return chi.URLParam(r, "user") }
}

// wrapping adds middleware that replaces the request's context.
func wrapping(route func(http.HandlerFunc) http.Handler, wrap func(*http.Request) context.Context) func(http.HandlerFunc) http.Handler {
	return func(h http.HandlerFunc) http.Handler {
		return route(func(w http.ResponseWriter, r *http.Request) { h(w, r.WithContext(wrap(r))) })
	}
}

type appContext struct {
	context.Context
	sync.Mutex
}

type requestContext struct {
	context.Context
	r *http.Request
}

func (c requestContext) Value(key any) any { return c.r.Context().Value(key) }

func (rt router) service(t *testing.T) *service {
	return newService(t, framework{serve: func(l net.Listener, d dispatch) func() error {
		return serveHandler(l, rt.route(func(w http.ResponseWriter, r *http.Request) {
			_, _ = w.Write([]byte(d(r.Header.Get(handlerHeader), request{r.Context(), rt.take(r.Context()), plainSlot(r)})))
		}))
	}})
}

func inEachRouter(t *testing.T, test func(*testing.T, *service, router)) {
	for name, rt := range routers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, rt.service(t), rt)
		})
	}
}

// whileBobIsServed calls do in a request of Bob's. There are several before it, because a pool may drop what it is given.
func (s *service) whileBobIsServed(do func()) {
	for range 8 {
		s.as("bob", func(r request) string { return r.param() })
	}
	s.as("bob", func(request) string {
		do()
		return ""
	})
}

func TestAFetchThatOutlivesItsCallerHasItsOwnParameters(t *testing.T) {
	inEachRouter(t, func(t *testing.T, s *service, rt router) {
		for name, call := range calls {
			c, resume := s.cache(name), make(chan struct{})
			s.as("ada", func(r request) string {
				ctx, leave := leavable(r.ctx)
				defer leave()
				assert.ErrorIs(t, call(ctx, c, r.param(), func(ctx context.Context) (string, error) {
					early := rt.take(ctx)
					leave()
					<-resume
					return early() + " " + rt.take(ctx)(), nil
				}), context.Canceled, name)
				return ""
			})
			s.whileBobIsServed(func() {
				close(resume)
				assert.Eventually(t, func() bool { return cached(t, c, "ada") != "" }, patience, time.Millisecond)
			})
			assert.Equal(t, "ada ada", cached(t, c, "ada"), name)
		}
	})
}

func TestABackgroundRefreshHasItsOwnParameters(t *testing.T) {
	inEachRouter(t, func(t *testing.T, s *service, rt router) {
		// The first fetch to ask for the parameters gets them only during its call.
		assert.Equal(t, "ada", s.as("ada", func(r request) string {
			return read(r.ctx, s.cache("first"), "ada", func(ctx context.Context) (string, error) { return rt.take(ctx)(), nil })
		}))
		always := corral.WithXFetch(1e18)
		for name, c := range map[string]struct {
			ttl  time.Duration
			opts []corral.Option
		}{
			"early": {time.Hour, []corral.Option{always, corral.WithInlineRefresh(false)}},
			"stale": {time.Millisecond, []corral.Option{always, corral.WithStaleWhileRevalidate(time.Hour)}},
			"hot":   {3 * time.Second, []corral.Option{corral.WithXFetch(0), corral.WithHotRefresh(1), corral.WithStaleIfError(time.Hour)}},
		} {
			cache, resume := s.cache(name, c.opts...), make(chan struct{})
			require.NoError(t, corral.Set(bg, cache, "ada", "old", c.ttl))
			for range 3 {
				assert.Equal(t, "old", s.as("ada", func(r request) string {
					return answer(corral.GetOrFetch(r.ctx, cache, r.param(), time.Hour, func(ctx context.Context) (string, error) {
						<-resume
						return corral.GetOrFetch(ctx, cache, "nested", time.Hour, func(ctx context.Context) (string, error) {
							return rowOf(rt.take(ctx)()), nil
						})
					}))
				}), name)
			}
			s.whileBobIsServed(func() {
				close(resume)
				assert.Eventually(t, func() bool { return len(cached(t, cache, "ada")) > len("old") }, patience, time.Millisecond)
			})
			assert.Equal(t, rowOf("ada"), cached(t, cache, "ada"), name)
		}
	})
}

// echoAdapter is a context of the program's own, which has echo's values.
type echoAdapter struct {
	context.Context
	echo echo4.Context
}

func (a echoAdapter) Value(key any) any {
	if name, ok := key.(string); ok {
		return a.echo.Get(name)
	}
	return a.Context.Value(key)
}

func TestAnAdapterOfAPooledContext(t *testing.T) {
	key := rand.Text() // no fetch has asked for it before
	s := newService(t, framework{serve: serveEcho4(func(c echo4.Context) context.Context {
		c.Set(key, c.Param("user"))
		return echoAdapter{c.Request().Context(), c}
	})})
	for _, want := range []any{nil, "ada"} {
		c, resume, seen := s.cache(fmt.Sprint(want)), make(chan struct{}), make(chan any)
		s.as("ada", func(r request) string {
			ctx, leave := leavable(r.ctx)
			defer leave()
			return answer(corral.GetOrFetch(ctx, c, "ada", time.Hour, func(ctx context.Context) (string, error) {
				leave()
				<-resume
				seen <- ctx.Value(key)
				return rowOf(ctx.Value(key)), nil
			}))
		})
		s.whileBobIsServed(func() {
			close(resume)
			assert.Equal(t, want, <-seen)
		})
		got, err := corral.GetOrFetch(bg, c, "ada", time.Hour, func(context.Context) (string, error) { return "fetched anew", nil })
		assert.Equal(t, map[any]string{nil: "fetched anew", "ada": rowOf("ada")}[want], answer(got, err))
	}
}
