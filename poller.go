package corral

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A poller keeps something loaded from Redis, off the read path.
type poller struct {
	once   sync.Once // for its owner to start it with
	loaded chan struct{}
	wake   atomic.Pointer[chan struct{}]
}

// start calls load now, every period and when prompted, until c closes.
func (p *poller) start(c *Cache, period time.Duration, load func(context.Context) error) {
	loaded, wake := make(chan struct{}), make(chan struct{}, 1)
	p.loaded = loaded
	p.wake.Store(&wake)
	c.spawn(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for first := true; ; first = false {
			if err := load(c.ctx); err != nil && c.ctx.Err() == nil {
				c.redisFault(c.ctx, "", err)
			}
			if first {
				close(loaded)
			}
			select {
			case <-ticker.C:
			case <-wake:
			case <-c.ctx.Done():
				return
			}
		}
	})
}

// prompt has p load again, if it has been started.
func (p *poller) prompt() {
	if wake := p.wake.Load(); wake != nil {
		signal(*wake)
	}
}

// await waits for the first load to succeed or fail.
func (p *poller) await(ctx context.Context, c *Cache) {
	select {
	case <-p.loaded:
	case <-ctx.Done():
	case <-c.ctx.Done():
	}
}
