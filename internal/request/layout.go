package request

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"unsafe"
)

// pooledTypes are reused for the next request, and cannot be copied. They are
// named, not imported, so that no program has to compile them.
var pooledTypes = []string{
	"github.com/gin-gonic/gin.Context",
	"github.com/valyala/fasthttp.RequestCtx",
	"github.com/gofiber/fiber/v3.Ctx",
	"github.com/gofiber/fiber/v3.DefaultCtx",
	"github.com/kataras/iris/v12/context.Context",

	// These are not a context.Context, but middleware puts them in one as a value.
	"github.com/gofiber/fiber/v2.Ctx",
	"github.com/labstack/echo/v4.Context",
	"github.com/labstack/echo/v4.context",
	"github.com/labstack/echo/v5.Context",
	"github.com/cloudwego/hertz/pkg/app.RequestContext",
	"github.com/beego/beego/v2/server/web/context.Context",
}

// A layout is what this package needs to know of the type of a context or a value.
type layout struct {
	pooled   bool    // it is or embeds one of pooledTypes
	route    bool    // it is a router's parameters, which snapshot can copy
	standard bool    // it is from package context
	parents  []field // the contexts that it may ask for a value
	key, val *field  // of context.WithValue
	request  *field  // its *http.Request, as gin's has
	locks    bool    // it is made to be changed while it is shared
	asked    askedKeys
}

// A field is one of a struct's own, or of a struct inside it.
type field struct {
	reflect.Type
	offset   uintptr
	embedded bool
}

// in returns f of the struct at base. A nil pointer is returned as nil.
func (f *field) in(base unsafe.Pointer) any {
	v := reflect.NewAt(f.Type, unsafe.Add(base, f.offset)).Elem()
	if v.Kind() == reflect.Pointer && v.IsNil() {
		return nil
	}
	return v.Interface()
}

var (
	layouts     sync.Map // from reflect.Type to *layout; bounded by the program's types
	contextType = reflect.TypeFor[context.Context]()
)

func layoutOf(x any) *layout {
	t := reflect.TypeOf(x)
	known, ok := layouts.Load(t)
	if !ok {
		known, _ = layouts.LoadOrStore(t, newLayout(t))
	}
	return known.(*layout)
}

func newLayout(t reflect.Type) *layout {
	if t == nil {
		return &layout{}
	}
	l := &layout{pooled: isPooled(t), route: isRoute(t), standard: indirect(t).PkgPath() == "context"}
	if indirect(t).Kind() == reflect.Struct {
		l.addFields(indirect(t), 0, true)
	}
	if l.locks && !l.standard { // the lock may guard them
		l.parents = slices.DeleteFunc(l.parents, func(f field) bool { return !f.embedded })
	}
	return l
}

func (l *layout) addFields(t reflect.Type, offset uintptr, embedded bool) {
	for sf := range t.Fields() {
		f := field{sf.Type, offset + sf.Offset, embedded && sf.Anonymous}
		l.pooled = l.pooled || f.embedded && isPooled(f.Type)
		pkg := indirect(f.Type).PkgPath()
		l.locks = l.locks || pkg == "sync" || pkg == "sync/atomic" || f.Kind() == reflect.Chan
		switch {
		case pkg == "sync":
		case f.Kind() == reflect.Struct:
			l.addFields(f.Type, f.offset, f.embedded)
		case l.standard && sf.Name == "key":
			l.key = &f
		case l.standard && sf.Name == "val":
			l.val = &f
		case isHTTPRequest(f.Type):
			l.request = &f
			fallthrough
		case f.Implements(contextType):
			l.parents = append(l.parents, f)
		}
	}
}

func nameOf(t reflect.Type) string { return indirect(t).PkgPath() + "." + indirect(t).Name() }

func isPooled(t reflect.Type) bool { return slices.Contains(pooledTypes, nameOf(t)) }

// An httpRequest is an *http.Request, whose package is too large to import for this.
type httpRequest interface{ Context() context.Context }

func isHTTPRequest(t reflect.Type) bool {
	return t.Kind() == reflect.Pointer && nameOf(t) == "net/http.Request"
}

// isRoute knows chi's *Context and httprouter's Params by their shapes, because
// they have many import paths and forks.
func isRoute(t reflect.Type) bool {
	has := func(name string) bool {
		_, ok := t.Elem().FieldByName(name)
		return ok
	}
	switch {
	case t.Kind() != reflect.Pointer && t.Kind() != reflect.Slice, t.Elem().Kind() != reflect.Struct:
		return false
	case t.Kind() == reflect.Slice:
		return t.Name() == "Params" && has("Key") && has("Value")
	}
	return t.Elem().Name() == "Context" && has("URLParams") && has("RoutePatterns")
}

func indirect(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}
