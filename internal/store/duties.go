package store

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/transport"
)

const (
	maxDuties       = 50_000 // of each kind
	maxReleaseTries = 50     // after which the lease is left to run out
	dutyPause       = 200 * time.Millisecond
	pausePerKey     = 40 * time.Microsecond // a server that refuses them all is not to be flooded
)

// duties is the queue of what must yet be done in Redis, and no caller waits for.
// It is worked off in the order of its fields. Each kind has room of its own, so
// the lesser ones never push a delete out.
type duties struct {
	pending atomic.Int32 // len(deletes), which lets readers do without the lock

	mu            sync.RWMutex
	deletes       map[string]pendingDelete
	releases      map[Lease]pendingRelease
	announcements map[notify.Change]struct{}

	added, retry chan struct{}
	stop         func()
	stopping     chan struct{}
	stopped      chan struct{}
}

// A pendingDelete follows a write that failed. Until it is done, the key is not read.
type pendingDelete struct {
	serial uint64           // of that write: only a later one makes up for it
	doubt  *transport.Doubt // and only once it can no longer land
}

// A pendingRelease is a lease that no fetch needs any more.
type pendingRelease struct {
	Release
	doubt   *transport.Doubt // its claim may yet land
	tries   int              // on a shard that answers
	changed bool             // its commit may have landed, which was not announced
}

func (d *duties) init() {
	d.deletes, d.releases, d.announcements = map[string]pendingDelete{}, map[Lease]pendingRelease{}, map[notify.Change]struct{}{}
	d.added, d.retry = make(chan struct{}, 1), make(chan struct{}, 1)
	d.stopping, d.stopped = make(chan struct{}), make(chan struct{})
	d.stop = sync.OnceFunc(func() { close(d.stopping) })
}

// Pending implements [Store].
func (s *Redis) Pending() int { return int(s.duties.pending.Load()) }

func (d *duties) mustDelete(key string) bool {
	if d.pending.Load() == 0 {
		return false
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	_, found := d.deletes[key]
	return found
}

// queueDeletes hides keys, whose write has failed, until they have been deleted.
func (s *Redis) queueDeletes(keys []string, serial uint64, doubt *transport.Doubt) {
	if len(keys) == 0 {
		return
	}
	d, dropped := &s.duties, 0
	d.mu.Lock()
	for _, key := range keys {
		due, known := d.deletes[key]
		if !known && len(d.deletes) >= maxDuties {
			dropped++
			continue
		}
		if due.serial = max(due.serial, serial); doubt != nil {
			due.doubt = doubt
		}
		d.deletes[key] = due
	}
	d.pending.Store(int32(len(d.deletes)))
	d.mu.Unlock()
	spawn.Signal(d.added)
	s.Events.PendingChanged(dropped)
}

// settledBy returns the pending deletes that a write of keys which starts now makes needless.
func (d *duties) settledBy(keys []string, serial uint64, now entry.Time) map[string]pendingDelete {
	if d.pending.Load() == 0 {
		return nil
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	found := map[string]pendingDelete{}
	for _, key := range keys {
		if due, known := d.deletes[key]; known && due.serial < serial && due.doubt.Over(now) {
			found[key] = due
		}
	}
	return found
}

// settleDeletes forgets those of settled whose keys were written, unless they have been renewed.
func (s *Redis) settleDeletes(written []string, settled map[string]pendingDelete) {
	if len(written) == 0 || len(settled) == 0 {
		return
	}
	d := &s.duties
	d.mu.Lock()
	for _, key := range written {
		if d.deletes[key] == settled[key] {
			delete(d.deletes, key)
		}
	}
	d.pending.Store(int32(len(d.deletes)))
	d.mu.Unlock()
	s.Events.PendingChanged(0)
}

// queueReleases queues releases. One for which there is no room is left to run out.
func (d *duties) queueReleases(releases []pendingRelease) {
	if len(releases) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range releases[:min(len(releases), maxDuties-len(d.releases))] {
		d.releases[r.Lease] = r
	}
	spawn.Signal(d.added)
}

// queueAnnouncements queues changes. Those for which there is no room become one
// announcement that any key may have changed.
func (d *duties) queueAnnouncements(changes ...notify.Change) {
	if len(changes) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range changes {
		if len(d.announcements) >= maxDuties {
			c = notify.Change{Kind: notify.Prefix}
		}
		d.announcements[c] = struct{}{}
	}
	spawn.Signal(d.added)
}

// announce publishes changes, or else leaves that as a duty.
func (s *Redis) announce(changes []notify.Change) (published bool) {
	err := s.notify.Announce(s.ctx, changes)
	if err != nil {
		if !errors.Is(err, notify.ErrLater) && !errors.Is(err, ErrOpen) {
			s.Events.Fault(err)
		}
		s.duties.queueAnnouncements(changes...)
	}
	return err == nil
}

// announceSoon has changes published in the background, unless they would crowd the queue.
func (s *Redis) announceSoon(changes []notify.Change) {
	if len(changes) > maxDuties/16 {
		s.announce(changes)
	} else {
		s.duties.queueAnnouncements(changes...)
	}
}

// doDuties works the queue off until Close. Announcements go out at once. What
// has failed is tried again after a pause, or as soon as an outage ends.
func (s *Redis) doDuties() {
	d := &s.duties
	defer close(d.stopped)
	var pause <-chan time.Time
	for publishing := true; ; {
		retry := true
		select {
		case <-d.added:
			retry = false
		case <-d.retry:
		case <-pause:
			pause = nil
		case <-d.stopping:
			return
		}
		if retry {
			s.retryDeletes(false)
			s.retryReleases()
		}
		if retry || publishing {
			publishing = s.announceQueued()
		}
		d.mu.RLock()
		if keys := len(d.deletes) + len(d.releases); pause == nil && (keys > 0 || !publishing) {
			pause = time.After(dutyPause + time.Duration(keys)*pausePerKey)
		}
		d.mu.RUnlock()
	}
}

// finishDuties makes the last attempt, and returns how many keys it could not delete.
func (s *Redis) finishDuties() (undeleted int) {
	s.duties.stop()
	<-s.duties.stopped
	undeleted = s.retryDeletes(true)
	s.retryReleases()
	s.announceQueued()
	return undeleted
}

// retryDeletes takes its turn like any write, so that it deletes nothing that is
// set later. It returns the number of keys that it failed on.
func (s *Redis) retryDeletes(insist bool) int {
	d := &s.duties
	d.mu.RLock()
	keys := slices.Collect(maps.Keys(d.deletes))
	d.mu.RUnlock()
	if keys = slices.DeleteFunc(keys, func(key string) bool { return !insist && s.Outage(key) != nil }); len(keys) == 0 {
		return 0
	}
	t := s.order.enter(keys, false)
	t.await()
	settled := d.settledBy(keys, t.serial, s.Now())
	due := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !d.mustDelete(key) })
	gone, failed, _ := s.invalidate(due, Invalidation{}, insist, nil) // the first failure was reported
	s.settleDeletes(gone, settled)
	s.order.leave(t)
	s.announceSoon(changesOf(gone))
	return len(failed)
}

func (s *Redis) retryReleases() {
	d := &s.duties
	d.mu.Lock()
	releases := slices.Collect(maps.Values(d.releases))
	d.releases = map[Lease]pendingRelease{}
	d.mu.Unlock()
	_ = s.release(releases) // the first failure was reported
}

// announceQueued reports whether it has left no announcement behind.
func (s *Redis) announceQueued() bool {
	d := &s.duties
	d.mu.Lock()
	if len(d.announcements) == 0 || s.notify.Refused() {
		defer d.mu.Unlock()
		return len(d.announcements) == 0
	}
	changes := slices.Collect(maps.Keys(d.announcements))
	d.announcements = map[notify.Change]struct{}{}
	d.mu.Unlock()
	return s.announce(changes)
}
