package frameworktest

import (
	"context"
	"net"
	"net/http"
	"unsafe"

	hertz "github.com/cloudwego/hertz/pkg/app"
	"github.com/gin-gonic/gin"
	fiber2 "github.com/gofiber/fiber/v2"
	fiber3 "github.com/gofiber/fiber/v3"
	"github.com/kataras/iris/v12"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/valyala/fasthttp"
)

// A request is what a handler has of its framework's request for /<user>.
type request struct {
	ctx   context.Context // has the user's name under userKey
	param func() string   // reads the user's name from the router, whenever it is called
	slot
}

// A slot is where a framework's middleware finds the request's context, and puts another.
type slot struct {
	get  func() context.Context
	set  func(context.Context)
	pass func() context.Context // returns what a handler then passes on
}

// slotIn returns the slot of a framework that has an *http.Request.
func slotIn(get func() *http.Request, set func(*http.Request), pass func() context.Context) slot {
	return slot{
		get:  func() context.Context { return get().Context() },
		set:  func(ctx context.Context) { set(get().WithContext(ctx)) },
		pass: pass,
	}
}

func plainSlot(r *http.Request) slot {
	return slotIn(func() *http.Request { return r }, func(next *http.Request) { r = next }, func() context.Context { return r.Context() })
}

// userKey is a plain string because gin's context has no other kind of key.
const userKey = "user"

// handlerHeader says which of a test's handlers is to answer.
const handlerHeader = "Handler"

type dispatch func(handler string, r request) (answer string)

// A framework is one way to write a handler.
type framework struct {
	name        string
	pooled      bool // request.ctx is or holds something that the next request reuses
	reusesBytes bool // request.param points into a buffer that the next request reuses
	serve       func(net.Listener, dispatch) (stop func() error)
}

var frameworks = []framework{
	{name: "net-http", serve: serveHTTP},
	{name: "gin", pooled: true, serve: serveGin(func(c *gin.Context) context.Context { return c })},
	{name: "gin's request", serve: serveGin(func(c *gin.Context) context.Context { return c.Request.Context() })},
	{name: "gin as a value", pooled: true, serve: serveGin(func(c *gin.Context) context.Context { return carrying(c.Request.Context(), c) })},
	{name: "gin in a custom wrapper", pooled: true, serve: serveGin(func(c *gin.Context) context.Context { return struct{ context.Context }{c} })},
	{name: "echo 4", serve: serveEcho4(func(c echo4.Context) context.Context { return c.Request().Context() })},
	{name: "echo 4 as a value", pooled: true, serve: serveEcho4(func(c echo4.Context) context.Context { return carrying(c.Request().Context(), c) })},
	{name: "echo 4's custom context as a value", pooled: true, serve: serveEcho4(func(c echo4.Context) context.Context {
		return carrying(c.Request().Context(), &struct{ echo4.Context }{c})
	})},
	{name: "iris", pooled: true, serve: serveIris(func(c iris.Context) context.Context { return c })},
	{name: "iris's request", serve: serveIris(func(c iris.Context) context.Context { return c.Request().Context() })},
	{name: "Hertz as a value", pooled: true, serve: serveEcho4(func(c echo4.Context) context.Context { return carrying(c.Request().Context(), hertz.NewContext(0)) })},
	{name: "echo 5 as a value", pooled: true, serve: serveEcho5},
	{name: "fasthttp", pooled: true, reusesBytes: true, serve: serveFastHTTP},
	{name: "fasthttp in a custom wrapper", pooled: true, reusesBytes: true, serve: serveFiber2(func(c *fiber2.Ctx) context.Context { return &struct{ context.Context }{c.Context()} })},
	{name: "Fiber 2's string as a value", reusesBytes: true, serve: serveFiber2(func(c *fiber2.Ctx) context.Context { return withUser(c.UserContext(), c.Params("user")) })},
	{name: "Fiber 2", pooled: true, reusesBytes: true, serve: serveFiber2(func(c *fiber2.Ctx) context.Context { return c.Context() })},
	{name: "Fiber 2's user context", reusesBytes: true, serve: serveFiber2((*fiber2.Ctx).UserContext)},
	{name: "Fiber 2 as a value", pooled: true, reusesBytes: true, serve: serveFiber2(func(c *fiber2.Ctx) context.Context { return carrying(c.UserContext(), c) })},
	{name: "Fiber 3", pooled: true, reusesBytes: true, serve: serveFiber3(fiber3.New, func(c fiber3.Ctx) context.Context { return c })},
	{name: "Fiber 3's fasthttp context", pooled: true, reusesBytes: true, serve: serveFiber3(fiber3.New, func(c fiber3.Ctx) context.Context { return c.RequestCtx() })},
	{name: "Fiber 3's user context", reusesBytes: true, serve: serveFiber3(fiber3.New, fiber3.Ctx.Context)},
	{name: "Fiber 3's custom context", pooled: true, reusesBytes: true, serve: serveFiber3(newCustomFiber3, func(c fiber3.Ctx) context.Context { return c })},
}

type routerKey struct{}

// carrying does what GraphQL servers' middleware does, so that resolvers can reach the router.
func carrying(ctx context.Context, router any) context.Context {
	return context.WithValue(ctx, routerKey{}, router)
}

func withUser(ctx context.Context, user string) context.Context {
	return context.WithValue(ctx, userKey, user) //nolint:staticcheck,revive // see userKey
}

func serveHandler(l net.Listener, h http.Handler) func() error {
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h.ServeHTTP(w, r.WithContext(withUser(r.Context(), r.URL.Path[1:])))
	})}
	go func() { _ = server.Serve(l) }()
	return server.Close
}

func serveHTTP(l net.Listener, d dispatch) func() error {
	mux := http.NewServeMux()
	mux.HandleFunc("/{user}", func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write([]byte(d(r.Header.Get(handlerHeader), request{r.Context(), func() string { return r.PathValue("user") }, plainSlot(r)})))
	})
	return serveHandler(l, mux)
}

func serveGin(contextOf func(*gin.Context) context.Context) func(net.Listener, dispatch) func() error {
	return func(l net.Listener, d dispatch) func() error {
		router := gin.New()
		router.GET("/:user", func(c *gin.Context) {
			c.Set(userKey, c.Param("user"))
			s := slotIn(func() *http.Request { return c.Request }, func(r *http.Request) { c.Request = r }, func() context.Context { return contextOf(c) })
			c.String(http.StatusOK, d(c.GetHeader(handlerHeader), request{contextOf(c), func() string { return c.Param("user") }, s}))
		})
		return serveHandler(l, router)
	}
}

func serveEcho4(contextOf func(echo4.Context) context.Context) func(net.Listener, dispatch) func() error {
	return func(l net.Listener, d dispatch) func() error {
		router := echo4.New()
		router.GET("/:user", func(c echo4.Context) error {
			s := slotIn(c.Request, c.SetRequest, func() context.Context { return contextOf(c) })
			r := request{contextOf(c), func() string { return c.Param("user") }, s}
			return c.String(http.StatusOK, d(c.Request().Header.Get(handlerHeader), r))
		})
		return serveHandler(l, router)
	}
}

func serveEcho5(l net.Listener, d dispatch) func() error {
	router := echo5.New()
	router.GET("/:user", func(c *echo5.Context) error {
		s := slotIn(c.Request, c.SetRequest, func() context.Context { return carrying(c.Request().Context(), c) })
		r := request{s.pass(), func() string { return c.Param("user") }, s}
		return c.String(http.StatusOK, d(c.Request().Header.Get(handlerHeader), r))
	})
	return serveHandler(l, router)
}

func serveIris(contextOf func(iris.Context) context.Context) func(net.Listener, dispatch) func() error {
	return func(l net.Listener, d dispatch) func() error {
		app := iris.New()
		app.Get("/{user}", func(c iris.Context) {
			s := slotIn(c.Request, c.ResetRequest, func() context.Context { return contextOf(c) })
			r := request{contextOf(c), func() string { return c.Params().Get("user") }, s}
			_, _ = c.WriteString(d(c.GetHeader(handlerHeader), r))
		})
		if err := app.Build(); err != nil {
			return func() error { return err }
		}
		return serveHandler(l, app)
	}
}

func serveFast(l net.Listener, h fasthttp.RequestHandler) func() error {
	server := &fasthttp.Server{Handler: h}
	go func() { _ = server.Serve(l) }()
	return server.Shutdown
}

func serveFastHTTP(l net.Listener, d dispatch) func() error {
	return serveFast(l, func(c *fasthttp.RequestCtx) {
		c.SetUserValue(userKey, string(c.Path()[1:]))
		var ctx context.Context = c // it has no place for another, so middleware hands that on itself
		get := func() context.Context { return ctx }
		c.SetBodyString(d(string(c.Request.Header.Peek(handlerHeader)), request{c, func() string {
			user := c.Path()[1:]
			return unsafe.String(unsafe.SliceData(user), len(user)) // as the routers built on it do
		}, slot{get, func(next context.Context) { ctx = next }, get}}))
	})
}

func serveFiber2(contextOf func(*fiber2.Ctx) context.Context) func(net.Listener, dispatch) func() error {
	return func(l net.Listener, d dispatch) func() error {
		app := fiber2.New()
		app.Get("/:user", func(c *fiber2.Ctx) error {
			user := string(c.Context().Path()[1:])
			c.Locals(userKey, user)
			c.SetUserContext(withUser(context.Background(), user))
			s := slot{c.UserContext, c.SetUserContext, func() context.Context { return contextOf(c) }}
			return c.SendString(d(c.Get(handlerHeader), request{contextOf(c), func() string { return c.Params("user") }, s}))
		})
		return serveFast(l, app.Handler())
	}
}

func serveFiber3(newApp func(...fiber3.Config) *fiber3.App, contextOf func(fiber3.Ctx) context.Context) func(net.Listener, dispatch) func() error {
	return func(l net.Listener, d dispatch) func() error {
		app := newApp()
		app.Get("/:user", func(c fiber3.Ctx) error {
			user := string(c.RequestCtx().Path()[1:])
			c.Locals(userKey, user)
			c.SetContext(withUser(context.Background(), user))
			s := slot{c.Context, c.SetContext, func() context.Context { return contextOf(c) }}
			return c.SendString(d(c.Get(handlerHeader), request{contextOf(c), func() string { return c.Params("user") }, s}))
		})
		return serveFast(l, app.Handler())
	}
}

type customCtx struct{ fiber3.DefaultCtx }

func newCustomFiber3(config ...fiber3.Config) *fiber3.App {
	return fiber3.NewWithCustomCtx(func(app *fiber3.App) fiber3.CustomCtx {
		return &customCtx{DefaultCtx: *fiber3.NewDefaultCtx(app)}
	}, config...)
}
