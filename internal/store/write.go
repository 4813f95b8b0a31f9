package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// maxDetached bounds the writes that go on without their callers.
const maxDetached = 50_000

var (
	errTooManyWrites = errors.New("too many writes are going on after their callers have left")
	errEarlierWrites = errors.New("earlier writes of the key have failed, and held this one up")
)

// once returns c as a write that go-redis never sends twice.
func once(c transport.Command) transport.Command {
	c.Once = true
	return c
}

// persist runs cmds. A write that is marked Once, and whose connection breaks, is followed
// by next(i), until one has been tried on a new connection. Its last reply keeps the doubt.
func (s *Redis) persist(cmds []transport.Command, next func(i int) transport.Command) {
	_ = s.do(s.ctx, cmds) // each has its error
	var at []int
	retries := 0
	for i := range cmds {
		if s.broken(&cmds[i]) {
			at, retries = append(at, i), max(retries, cmds[i].Doubt.Retries)
		}
	}
	for ; retries > 0 && len(at) > 0; retries-- {
		again := make([]transport.Command, len(at))
		for j, i := range at {
			again[j] = next(i)
		}
		_ = s.do(s.ctx, again)
		var still []int
		for j, i := range at {
			if s.broken(&again[j]) {
				still = append(still, i)
			}
			doubt := cmp.Or(again[j].Doubt, cmds[i].Doubt)
			cmds[i].Reply, cmds[i].Doubt = again[j].Reply, doubt
		}
		at = still
	}
}

// broken reports whether c is in doubt, and its shard is worth another try at once.
func (s *Redis) broken(c *transport.Command) bool {
	return c.Doubt != nil && c.Doubt.Retries > 0 && s.t.Shard(c.Key).Outage() == nil
}

// persistOne is persist for a write that is followed by copies of itself.
func (s *Redis) persistOne(c transport.Command) transport.Reply {
	cmds := []transport.Command{c}
	s.persist(cmds, func(int) transport.Command { return c })
	return cmds[0].Reply
}

// command returns c as the write of one of t's keys.
func (t *turn) command(c transport.Command) transport.Command {
	c.Sequel = t.announcement
	return peeking(c)
}

// sized returns c as a write of size bytes.
func sized(size int, c transport.Command) transport.Command {
	if c.Size, c.Lane = size, transport.Writes; size >= largeSize {
		c.Lane = transport.BulkWrites
	}
	return c
}

// overwrite runs a Set or Delete in its turn, to the end, whether its caller
// stays or not. write returns the keys that it has written, and leaves the others
// to be deleted.
func (s *Redis) overwrite(ctx context.Context, keys []string, deletes bool, write func(*turn) ([]string, error)) error {
	if !s.order.begin() {
		return errClosed
	}
	own := make([]string, len(keys))
	for i, key := range keys {
		own[i] = strings.Clone(key)
	}
	if s.order.detachedWrites.Load() >= maxDetached {
		defer s.order.running.Done()
		s.queueDeletes(own, s.order.next(), nil)
		s.changed(own)
		return errTooManyWrites
	}
	t, outcome, left := s.order.enter(own, deletes), make(chan error), make(chan struct{})
	err := ctx.Err()
	go func() {
		defer s.order.running.Done()
		err := s.takeTurn(t, write)
		select {
		case outcome <- err:
		case <-left:
			if err != nil {
				s.Events.Fault(err)
			}
		}
	}()
	if err == nil {
		select {
		case err := <-outcome:
			return err
		case <-ctx.Done():
		}
	}
	s.order.detach(t, s.Timeout)
	s.changed(own)
	close(left)
	return cmp.Or(err, ctx.Err())
}

// takeTurn waits for t, writes, and lets everybody know.
func (s *Redis) takeTurn(t *turn, write func(*turn) ([]string, error)) (err error) {
	var written []string
	began := s.Now()
	t.await()
	if s.Now().Sub(began) > 2*s.Timeout && slices.ContainsFunc(t.keys, s.duties.mustDelete) {
		// While writes hang, a line of them would take a timeout each.
		s.queueDeletes(t.keys, t.serial, nil)
		err = errEarlierWrites
	} else {
		settled := s.duties.settledBy(t.keys, t.serial, s.Now())
		t.announcement = s.sequel(t.keys)
		written, err = write(t)
		s.settleDeletes(written, settled)
	}
	s.changed(t.keys)
	s.leave(t)
	if !t.announcement.Followed() {
		s.announce(changesOf(written))
	}
	return err
}

// leave ends t. The next write of its keys waits while a copy of this one may be in the network.
func (s *Redis) leave(t *turn) {
	if t.doubtUntil == 0 || !s.t.Go(func() {
		transport.Sleep(s.t.Context(), t.doubtUntil.Sub(s.Now()))
		s.order.leave(t)
	}) {
		s.order.leave(t)
	}
}

func (s *Redis) changed(keys []string) {
	for _, key := range keys {
		s.Events.Changed(key)
	}
}

func changesOf(written []string) []notify.Change {
	changes := make([]notify.Change, len(written))
	for i, key := range written {
		changes[i].Key = key
	}
	return changes
}
