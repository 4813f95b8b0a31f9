// Package notify tells the other instances which keys have changed, and hears
// the same from them, over Redis's pub/sub.
//
// Pub/sub may lose messages without a word. What a Notifier guarantees is that
// it knows: every announcement published before [Notifier.Heard] has been passed
// on, or else Events.Subscribed has been called since.
//
// Only an instance with a local tier hears of every write. Any other hears of the
// leases that it waits for (await.go), and makes up for a loss by polling.
package notify

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// The channels, after the prefix. internal/entry/README.md describes their messages.
const (
	changesChannel    = "corral:changes"    // deletes, sets and ends of awaited leases
	fillsChannel      = "corral:fills"      // other writes
	invalidateChannel = "corral:invalidate" // one Redis key, from another program
	TunedChannel      = "corral:tuned"
	beatChannel       = "corral:beat:" // and an instance's ID

	// And a holder. With the hash tag, a client that routes by channel takes them all to one server.
	leaseChannel = "corral:{lease}:"
)

// Config is what a Notifier needs beside its way to Redis.
type Config struct {
	Prefix  string
	Local   bool // a local tier needs to hear of every write
	Timeout time.Duration
	Clock   *entry.Clock
	Events  Events
}

// Events receives what is heard. Its methods are called with no lock held.
type Events interface {
	Fault(err error)
	Changed(key string)
	PrefixChanged(prefix string)
	Subscribed() // whatever was published before this may be lost
	Tuned()
}

// Notifier is one instance's end of the channels. It is safe for concurrent use.
// Its goroutines end when its Transport closes.
type Notifier struct {
	heard atomic.Int64
	live  atomic.Bool

	cfg  Config
	t    *transport.Transport
	id   uint64 // tells this instance's messages from others'
	born time.Time

	listening atomic.Bool
	firstOnce sync.Once
	first     chan struct{} // closed when the first attempt to subscribe has an outcome

	awaited awaited

	refusal   transport.Refusal // of PUBLISH
	published atomic.Bool       // the last PUBLISH has worked
	hadMaster atomic.Bool       // see checkMaster
}

// New returns a Notifier. It subscribes only when Listen or Await is called.
func New(t *transport.Transport, cfg Config) *Notifier {
	return &Notifier{cfg: cfg, t: t, id: entry.NewToken(), born: time.Now(), first: make(chan struct{})}
}
