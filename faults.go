package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/store"
)

// WithLogger sets where faults are logged. The default, and nil, is [slog.Default].
// Each kind of fault gets at most one line in 10 s. Neither keys nor values are
// logged, and of a fetch's error only the text of its innermost cause.
func WithLogger(logger *slog.Logger) Option {
	return cacheOption(func(c *config) { c.logger = logger })
}

const logEvery = 10 * time.Second

type faultKind uint8

const (
	faultRedis faultKind = iota
	faultWrongType
	faultUndecodable
	faultUnstorable
	faultRefresh
	faultOverloaded
	faultDropped
	faultObserver
	faultKinds
)

var faultTexts = [faultKinds]struct{ cause, message string }{
	faultRedis:       {"redis", "corral: Redis failed"},
	faultWrongType:   {"wrong_type", "corral: a key holds another Redis type; serving it from the origin"},
	faultUndecodable: {"undecodable", "corral: an entry could not be decoded; treating it as a miss"},
	faultUnstorable:  {"unstorable", "corral: a value was returned but not stored"},
	faultRefresh:     {"refresh", "corral: a fetch failed; its callers may have been served a cached value"},
	faultOverloaded:  {"overloaded", "corral: a fetch was refused by WithFetchLimit, WithFleetRate or WithOutageLimit"},
	faultDropped:     {"dropped_deletes", "corral: too many keys wait to be deleted; some will keep their old values"},
	faultObserver:    {"observer", "corral: an observer panicked"},
}

var refusalTexts = map[store.Feature]string{
	store.Scripts: "corral: Redis refuses scripts, so each process fetches for itself, and Delete stops only its own " +
		"process's fetches; +eval +evalsha +getrange +setrange +pttl +pexpire restore that",
	store.Clock: "corral: Redis refuses TIME, so expiry goes by each instance's own clock; +time restores that",
	store.Publishing: "corral: Redis refuses PUBLISH, so other instances' waiters poll, and their local tiers hear of " +
		"no writes from here, and local copies here last 1 s; " +
		"+publish and &<prefix>corral:* restore that",
	store.Subscribing: "corral: Redis refuses SUBSCRIBE, so waiters poll, and local copies last 1 s; " +
		"+subscribe and &<prefix>corral:* restore that",
}

type faultLog struct {
	count   atomic.Uint64
	nextLog atomic.Int64
}

func (r *reporter) StoreFailed(ctx context.Context, key string, err error) {
	if strings.HasPrefix(key, entry.TagPrefix) {
		key = "" // a tag is not to become a group
	}
	switch {
	case errors.Is(err, store.ErrPending): // the failed write was reported
	case errors.Is(err, store.ErrTooLarge):
		r.Unstorable(ctx, key, err)
	case store.WrongType(err):
		r.fault(ctx, faultWrongType, key, err)
	default:
		r.fault(ctx, faultRedis, key, err)
	}
}

func (r *reporter) Unstorable(ctx context.Context, key string, err error) {
	r.fault(ctx, faultUnstorable, key, err)
}

func (r *reporter) Overloaded(ctx context.Context, key string) {
	r.fault(ctx, faultOverloaded, key, ErrOverloaded)
}

func (r *reporter) FailedUnseen(ctx context.Context, key string, err error) {
	r.fault(ctx, faultRefresh, key, err)
}

// fault counts, logs and reports trouble.
func (r *reporter) fault(ctx context.Context, kind faultKind, key string, err error) {
	r.faultN(ctx, kind, key, err, 1)
}

func (r *reporter) faultN(ctx context.Context, kind faultKind, key string, err error, n int) {
	r.faults[kind].count.Add(uint64(n))
	r.log(kind, key, err)
	r.observe(ctx, Event{Kind: EventFault, Key: key, Cause: faultTexts[kind].cause, Count: n, Err: err})
}

// log logs a fault, unless one of its kind just was. A key may be a secret, such
// as a session's, so it is named only by its group.
func (r *reporter) log(kind faultKind, key string, err error) {
	l, now := &r.faults[kind], r.clock.Now()
	if next := l.nextLog.Load(); int64(now) < next || !l.nextLog.CompareAndSwap(next, int64(now.Add(logEvery))) {
		return
	}
	text := err.Error()
	if kind != faultRedis {
		text = loggable(err)
	}
	attrs := []any{"error", text, "total", l.count.Load()}
	if key != "" {
		attrs = append(attrs, "group", r.group(key))
	}
	r.warn(faultTexts[kind].message, attrs...)
}

// loggable describes an error of the user's code without the data that it may
// quote. Wrappers add keys, URLs and queries, so only the innermost cause is kept.
func loggable(err error) string {
	for {
		switch e := err.(type) { //nolint:errorlint // it unwraps by itself
		case *codec.Error:
			return e.Summary
		case *PanicError:
			return fmt.Sprintf("panic with a %T\n%s", e.Value, e.Stack)
		case interface{ Unwrap() []error }:
			if causes := e.Unwrap(); len(causes) > 0 {
				return loggable(causes[0])
			}
		}
		cause := errors.Unwrap(err)
		if cause == nil {
			return err.Error()
		}
		err = cause
	}
}

func (r *reporter) warn(message string, attrs ...any) {
	cmp.Or(r.config.logger, slog.Default()).Warn(message, attrs...)
}

// storeEvents is the Cache as its store sees it.
type storeEvents struct{ c *Cache }

func (e storeEvents) Fault(err error) { e.c.report.StoreFailed(context.Background(), "", err) }

func (e storeEvents) Refused(what store.Feature) {
	e.c.report.warn(refusalTexts[what])
	e.c.report.observe(context.Background(), Event{Kind: EventFault, Cause: "refused", Count: 1, Err: errors.New(refusalTexts[what])})
}

func (e storeEvents) BreakersChanged() { e.level(EventBreakers, store.Store.OpenBreakers) }

func (e storeEvents) PendingChanged(dropped int) {
	if dropped > 0 {
		e.c.report.faultN(context.Background(), faultDropped, "", fmt.Errorf("%d keys dropped", dropped), dropped)
	}
	e.level(EventPendingDeletes, store.Store.Pending)
}

func (e storeEvents) level(kind EventKind, of func(store.Store) int) {
	e.c.report.level(kind, func() int {
		if e.c.goroutines.Closed() {
			return 0
		}
		return of(e.c.store)
	})
}

func (e storeEvents) Changed(key string) {
	e.c.seen.remove(key)
	e.c.local.Evict(key)
	e.c.fetches.Flights.Changed(key)
}

func (e storeEvents) PrefixChanged(prefix string) {
	e.c.local.EvictPrefix(prefix)
	e.c.fetches.Flights.ChangedPrefix(prefix)
}

func (e storeEvents) Subscribed() {
	e.PrefixChanged("")
	e.Tuned()
}

func (e storeEvents) Tuned() { e.c.tuned.prompt() }
