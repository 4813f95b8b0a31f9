package corral

import (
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

// An EntryOption says how entries are read and written. Given to [New], it is the
// default. Given to a call or a loader, it overrides that, and zero or false turns it
// off. For [WithFetchTimeout], [WithMaxBatch] and [WithCodec], zero means the built-in default.
type EntryOption func(settings) settings // by value, which keeps a call's settings off the heap

func (o EntryOption) apply(c *config) { c.defaults = o(c.defaults) }

type config struct {
	defaults     settings
	prefix       string
	lockTTL      time.Duration
	unlocked     bool
	redisTimeout time.Duration
	replicaLag   time.Duration
	fetchLimit   int
	outageLimit  int
	fleetRate    float64
	localBytes   int64
	localMaxAge  time.Duration
	logger       *slog.Logger
	observers    []Observer
	groupOf      func(key string) string
	clockSkew    time.Duration // set by tests only
}

type settings struct {
	jitter, beta, verified  float64
	ageWindow, ageExponent  float64
	fetchTimeout            time.Duration
	revalidate, ifError     time.Duration
	softTimeout             time.Duration
	notFound                error
	notFoundTTL             time.Duration
	codec                   Codec
	tagger                  tagger // of WithTags
	tiers                   []Tier // nil unless TTLs are adaptive
	hotRate, maxBatch       int
	version                 uint16
	inline, inlineGiven     bool
	shared, transactionHits bool
	earlyExpiry, tuned      bool
}

// A Codec turns values into bytes and back. Marshal is given a value of the
// call's type T, and Unmarshal a *T.
type Codec interface {
	// Name must never change. An entry records a hash of it, and is a miss to other codecs,
	// except to corralcodec.Compressed around this one.
	Name() string
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// WithCodec sets the codec. The default, and nil, stores strings and []byte as they
// are, and everything else as JSON. docs/values.md lists what JSON changes, and
// package corralcodec has other codecs.
func WithCodec(codec Codec) EntryOption {
	return func(s settings) settings { s.codec = codec; return s }
}

// WithNotFound caches that a value does not exist, so that asking for it again
// does not reach the origin. It applies when a fetch fails with an error that
// matches err, such as sql.ErrNoRows, and to the ids that a batch leaves out. For
// about ttl, calls then return an error that matches err. A ttl of 0 turns it off.
// A second WithNotFound replaces the first.
func WithNotFound(err error, ttl time.Duration) EntryOption {
	if ttl == 0 {
		err = nil
	}
	return func(s settings) settings { s.notFound, s.notFoundTTL = err, ttl; return s }
}

// WithPrefix puts prefix before every Redis key and channel. Instances that
// share entries must use the same one. Redis's numbered databases share their
// channels, so give caches in different databases different prefixes.
func WithPrefix(prefix string) Option {
	return cacheOption(func(c *config) { c.prefix = prefix })
}

// WithRedisTimeout sets how long Redis may stay silent before it counts as being
// away, whatever the client's own timeouts are. The default is 500 ms. It need
// not fit your deadlines: a call stops waiting for Redis when it needs the time to fetch.
// d must be positive.
func WithRedisTimeout(d time.Duration) Option {
	return cacheOption(func(c *config) { c.redisTimeout = d })
}

func newConfig(opts []Option) (config, error) {
	c := config{
		defaults:     settings{jitter: 15, beta: 1},
		lockTTL:      3 * time.Second,
		redisTimeout: 500 * time.Millisecond,
		localMaxAge:  time.Minute,
		outageLimit:  math.MaxInt,
	}
	for _, opt := range opts {
		if e, isEntry := opt.(EntryOption); opt == nil || isEntry && e == nil {
			return c, errNilOption
		}
		opt.apply(&c)
	}
	return c, c.validate()
}

func (c *config) validate() error {
	switch {
	case c.lockTTL < time.Millisecond:
		return badOption("WithLock", "a TTL of at least 1ms", c.lockTTL)
	case c.redisTimeout <= 0:
		return badOption("WithRedisTimeout", "a positive duration", c.redisTimeout)
	case c.replicaLag < 0 || c.replicaLag > 24*time.Hour:
		return badOption("WithReplicaLag", "a duration from 0 to 24 hours", c.replicaLag)
	case c.fetchLimit < 0:
		return badOption("WithFetchLimit", "0 or more", c.fetchLimit)
	case c.outageLimit < 0:
		return badOption("WithOutageLimit", "0 or more", c.outageLimit)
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
	case !finite(s.verified) || s.verified > 1:
		return badOption("WithVerification", "a share from 0 to 1", s.verified)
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
	case s.maxBatch < 0:
		return badOption("WithMaxBatch", "0 or more ids", s.maxBatch)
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
