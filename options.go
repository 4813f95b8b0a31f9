package corral

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"
)

// An Option configures a Cache. Every [EntryOption] is one too.
type Option interface{ apply(*config) }

type cacheOption func(*config)

func (o cacheOption) apply(c *config) { o(c) }

type config struct {
	defaults     settings
	prefix       string
	lockTTL      time.Duration
	unlocked     bool
	redisTimeout time.Duration
	fetchLimit   int
	fleetRate    float64
	localBytes   int64
	localMaxAge  time.Duration
	logger       *slog.Logger
	observers    []Observer
	groupOf      func(key string) string
	clockSkew    time.Duration // set by tests only
}

// WithPrefix puts prefix before every Redis key and channel. Instances that
// share entries must use the same one.
func WithPrefix(prefix string) Option {
	return cacheOption(func(c *config) { c.prefix = prefix })
}

// WithLock sets how long a key's lock outlives a holder that has died. The
// default is 3 s. A live holder renews it, so it does not limit a fetch.
func WithLock(ttl time.Duration) Option {
	return cacheOption(func(c *config) { c.lockTTL, c.unlocked = ttl, false })
}

// WithoutLock turns off the lock, and with it every script. A key is then
// fetched once per process rather than per fleet, and Delete and Set stop only
// this process's fetches from storing an older value.
func WithoutLock() Option {
	return cacheOption(func(c *config) { c.unlocked = true })
}

// WithRedisTimeout bounds one Redis operation, retries included, whatever the
// client's own options are. The default is 500 ms. Keep it well under your
// callers' deadlines, so that they have time left to fetch when Redis hangs.
func WithRedisTimeout(d time.Duration) Option {
	return cacheOption(func(c *config) { c.redisTimeout = d })
}

// WithFetchLimit lets at most n fetches run at once in this process; 0, the
// default, is no limit. Up to 1,024 more wait, within their callers' deadlines,
// and the rest get [ErrOverloaded]. Early refreshes never wait for a place; they,
// [KeepFresh] and [Warm] together take at most half of the places, or one.
// A fetch nested in another shares its place, and one that ignores the fetch
// timeout loses its place then.
func WithFetchLimit(n int) Option {
	return cacheOption(func(c *config) { c.fetchLimit = n })
}

// WithFleetRate spaces the fetches of all instances evenly, at 97 % of perSecond
// so that those that start late do not exceed it; 0, the default, is no limit. A batch counts as one fetch. Fetches wait
// as they do for [WithFetchLimit], and keep their locks meanwhile.
//
// While Redis is away, and under [WithoutLock], each instance keeps to an equal
// share of the rate, by the number of instances that it last heard of.
func WithFleetRate(perSecond float64) Option {
	return cacheOption(func(c *config) { c.fleetRate = perSecond })
}

// WithLocal keeps copies of entries in this process, in about maxBytes of heap;
// 0, the default, keeps none.
//
// A write or Delete evicts the copy here at once, and on other instances when
// its notification arrives. Whenever notifications are not known to be arriving,
// a copy is used for at most 1 s.
func WithLocal(maxBytes int64) Option {
	return cacheOption(func(c *config) { c.localBytes = maxBytes })
}

// WithLocalMaxAge bounds how long a local copy is used, and so how long it
// outlives a plain DEL, which sends no notification. The default is 1 minute.
func WithLocalMaxAge(d time.Duration) Option {
	return cacheOption(func(c *config) { c.localMaxAge = d })
}

// WithLogger sets where faults are logged: at most one line in 10 s for each
// kind, with neither keys nor values. Of a fetch's error, only the text of the
// innermost cause is logged. The default, and nil, is [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return cacheOption(func(c *config) { c.logger = logger })
}

// WithObserver adds observers, such as those of corralprom and corralotel.
func WithObserver(observers ...Observer) Option {
	return cacheOption(func(c *config) { c.observers = append(c.observers, observers...) })
}

// WithGroups sets how a key maps to the group that metrics, logs and tuned TTLs
// know it by. By default that is the key up to its first colon. A key without
// one, a group that is empty, over 64 bytes or not UTF-8, and every group after
// the first 100, is "other".
func WithGroups(group func(key string) string) Option {
	return cacheOption(func(c *config) { c.groupOf = group })
}

func newConfig(opts []Option) (config, error) {
	c := config{
		defaults:     settings{jitter: 15, beta: 1},
		lockTTL:      3 * time.Second,
		redisTimeout: 500 * time.Millisecond,
		localMaxAge:  time.Minute,
	}
	for _, opt := range opts {
		if e, isEntry := opt.(EntryOption); opt == nil || isEntry && e == nil {
			return c, errNilOption
		}
		opt.apply(&c)
	}
	return c, c.validate()
}

var errNilOption = errors.New("corral: an option is nil")

func (c *config) validate() error {
	switch {
	case c.lockTTL < time.Millisecond:
		return badOption("WithLock", "a TTL of at least 1ms", c.lockTTL)
	case c.redisTimeout <= 0:
		return badOption("WithRedisTimeout", "a positive duration", c.redisTimeout)
	case c.fetchLimit < 0:
		return badOption("WithFetchLimit", "0 or more", c.fetchLimit)
	case !finite(c.fleetRate):
		return badOption("WithFleetRate", "a finite rate of 0 or more", c.fleetRate)
	case c.localBytes < 0:
		return badOption("WithLocal", "0 or more bytes", c.localBytes)
	case c.localMaxAge <= 0:
		return badOption("WithLocalMaxAge", "a positive duration", c.localMaxAge)
	case slices.Contains(c.observers, nil):
		return badOption("WithObserver", "an observer", "nil")
	}
	return c.defaults.validate()
}

func (s *settings) validate() error {
	const duration = "a duration that is not negative"
	switch {
	case math.IsNaN(s.jitter):
		return badOption("WithJitter", "a percentage", s.jitter)
	case !finite(s.beta):
		return badOption("WithXFetch", "a finite beta of 0 or more", s.beta)
	case s.fetchTimeout < 0:
		return badOption("WithFetchTimeout", duration, s.fetchTimeout)
	case s.notFoundTTL < 0:
		return badOption("WithNotFound", duration, s.notFoundTTL)
	case s.revalidate < 0:
		return badOption("WithStaleWhileRevalidate", duration, s.revalidate)
	case s.ifError < 0:
		return badOption("WithStaleIfError", duration, s.ifError)
	case s.softTimeout < 0:
		return badOption("WithSoftTimeout", duration, s.softTimeout)
	case !finite(s.ageWindow) || s.ageWindow > 100:
		return badOption("WithAgeRefresh", "a window of 0 to 100 percent", s.ageWindow)
	case !finite(s.ageExponent) || s.ageWindow > 0 && s.ageExponent == 0:
		return badOption("WithAgeRefresh", "a finite exponent above 0", s.ageExponent)
	case s.hotRate < 0:
		return badOption("WithHotRefresh", "0 or more reads a minute", s.hotRate)
	}
	for _, t := range s.tiers {
		if t.ReadsPerMinute < 0 || t.TTL <= 0 {
			return badOption("WithAdaptiveTTL", "tiers with a rate of 0 or more and a positive TTL", t)
		}
	}
	return nil
}

// finite reports whether x is a number from 0 up.
func finite(x float64) bool { return x >= 0 && !math.IsInf(x, 1) }

func badOption[V any](name, wants string, got V) error {
	return fmt.Errorf("corral: %s wants %s, not %v", name, wants, got)
}
