package recipes

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/gofiber/fiber/v3"

	"github.com/corralcache/corral"
)

// HTTPHandler serves GET /users/{id}.
func HTTPHandler(cache *corral.Cache, db Database) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id := r.PathValue("id")
		user, err := corral.GetOrFetch(r.Context(), cache, userKey(id), 5*time.Minute,
			func(ctx context.Context) (User, error) { return db.User(ctx, id) })
		if err != nil {
			w.WriteHeader(statusOf(err))
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(user)
	}
}

// gin gives a handler's *gin.Context to another request as soon as the handler returns. A fetch
// that was still running and called c.Param would cache another user's row under this key.
//
// c itself may be passed as the context, if the fetch needs values from c.Set. When the call
// returns, corral then cancels the fetch and discards its result. So nothing is refreshed in the
// background, and a fetch that is slower than its callers' deadlines never fills the cache.

// GinHandler serves GET /users/:id.
func GinHandler(cache *corral.Cache, db Database) gin.HandlerFunc {
	return func(c *gin.Context) {
		id := c.Param("id") // here, and not in the fetch
		user, err := corral.GetOrFetch(c.Request.Context(), cache, userKey(id), 5*time.Minute,
			func(ctx context.Context) (User, error) { return db.User(ctx, id) })
		if err != nil {
			c.Status(statusOf(err))
			return
		}
		c.JSON(http.StatusOK, user)
	}
}

// Fiber reuses its context too, and also the bytes of the strings that it returns. corral copies
// the keys and ids that it keeps, but it cannot copy what a closure captures. This is Fiber v3,
// where passing c itself works as it does in gin. In v2, pass c.UserContext().

// FiberHandler serves GET /users/:id.
func FiberHandler(cache *corral.Cache, db Database) fiber.Handler {
	return func(c fiber.Ctx) error {
		id := strings.Clone(c.Params("id")) // the next request overwrites the original
		user, err := corral.GetOrFetch(c.Context(), cache, userKey(id), 5*time.Minute,
			func(ctx context.Context) (User, error) { return db.User(ctx, id) })
		if err != nil {
			return c.SendStatus(statusOf(err))
		}
		return c.JSON(user)
	}
}

// LoaderHandler serves GET /users/:id.
func LoaderHandler(users *corral.Loader[string, User]) fiber.Handler {
	return func(c fiber.Ctx) error {
		user, err := users.Get(c.Context(), c.Params("id")) // the loader copies the id
		if err != nil {
			return c.SendStatus(statusOf(err))
		}
		return c.JSON(user)
	}
}

func statusOf(err error) int {
	if errors.Is(err, sql.ErrNoRows) || errors.Is(err, corral.ErrNotFound) {
		return http.StatusNotFound
	}
	return http.StatusInternalServerError
}

// What a fetch may read from its own context
//
// Many routers reuse what they put in a request's context. For a fetch that outlives its call,
// and for a background refresh, it depends on the context that the call was given:
//
//   - It has a string, such as one of Fiber's. The fetch sees a copy.
//   - It has chi's route or httprouter's Params. The fetch sees a copy, which is made during the
//     call. So a goroutine that calls corral after the handler has returned must not read them.
//   - It is the request's, in net/http, gorilla/mux, gin, echo, iris, go-zero, GoFrame,
//     bunrouter, httptreemux, gRPC or Connect. The fetch sees the values themselves, which
//     these do not reuse.
//   - It is or wraps gin's, iris's, fasthttp's or Fiber v3's own, or has one as a value, or has
//     echo's, Hertz's, beego's or Fiber v2's. The fetch is cancelled when the call returns,
//     and refreshes are inline.
//   - It is of any other type, such as your own. The fetch sees what the context held during
//     the call, for the last 64 keys that fetches asked that type for. corral calls Value for
//     those keys on each miss, so Value must not itself call corral with that context.
//   - It has any other value. The fetch sees that value itself, so copy what it needs from an
//     object that you pool yourself.
//
// A route is copied ahead only once some fetch has asked for it, and likewise a key of your own
// type. If the first fetch to ask does so after its call has returned, it gets nil. corral then drops
// its result and logs the type, and callers who were waiting fetch for themselves.
