package lease

import (
	"errors"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/store"
)

// A bypass is the reason why a task has no lease, and will get none. This file
// has every such reason, and is the only place that gives one.
//
// A miss is then fetched all the same, because its callers need the value. That
// value is not stored, unless the reason is redisLate. A task of any other purpose ends without a fetch.
//
// One more kind of fetch has no lease: under WithoutLock, or where Redis refuses
// scripts, there are no leases. Such a claim is won without a token, and its value is stored.
type bypass uint8

const (
	noBypass      bypass = iota
	redisFailed          // Redis did not answer the claim or refused it, or a failed read has left no time for one
	redisLate            // a caller's last moment came before Redis's answer
	deletePending        // the key is waiting to be deleted after a failed Delete or Set
	wrongType            // the key holds a list, a hash or the like, which is not corral's to replace
	cycle                // the holder's fetch is waiting for the fetch that made this call
	holdersFailed        // other instances took the lease in turn and stored nothing
	holderTooSlow        // the holder has had the lease for longer than any fetch may take
)

// After this many holders that ended without a value, a miss is fetched for its
// own process, rather than queue behind the whole fleet.
const maxHolders = 2

// ErrLate says that a call has stopped waiting for Redis, to keep time for its fetch.
var ErrLate = errors.New("no answer from Redis in time for the caller's deadline")

// bypassErrors say the same to those who ask why a value was not stored.
var bypassErrors = [...]error{
	redisFailed:   errors.New("the claim failed in Redis"),
	redisLate:     ErrLate,
	deletePending: errors.New("the key is waiting to be deleted after a failed Delete or Set"),
	wrongType:     errors.New("the key holds another Redis type"),
	cycle:         errors.New("the key's fetch is waiting for the fetch that made this call"),
	holdersFailed: errors.New("other instances kept the key locked without storing a value"),
	holderTooSlow: errors.New("another instance kept the key locked for too long"),
}

// withoutRedis reports whether b is Redis's doing.
func (b bypass) withoutRedis() bool { return b >= redisFailed && b <= deletePending }

// storable reports whether Redis will be able to tell that no Delete has come since before t's fetch.
func (t *task) storable() bool {
	return t.bypass == noBypass || t.bypass == redisLate && t.Seen.ID != 0
}

// tooLate handles a claim, or a look at a held key, that t's job has stopped waiting for.
func (j *job) tooLate(t *task) {
	if t.wait.holder = 0; t.Purpose == flight.Miss && !t.ReadFailed && t.wait.since == 0 && j.entries.Lockless() {
		t.Lockless = true // there was no lease to be had
		return
	}
	t.bypass = redisLate
	j.Reporter.StoreFailed(t.Starter.Ctx, t.Name, ErrLate)
	j.endUnlessMiss(t, ErrLate)
}

// storeFailed handles an error in t's claim, or in its look at a held key.
func (j *job) storeFailed(t *task, err error) {
	switch {
	case errors.Is(err, store.ErrPending):
		t.bypass = deletePending
	case store.WrongType(err):
		t.bypass = wrongType
	default:
		t.bypass = redisFailed
	}
	j.Reporter.StoreFailed(t.Starter.Ctx, t.Name, err)
	if t.Purpose != flight.Miss {
		j.Backoffs.fail(&t.Seen, j.Clock.Now())
	}
	j.endUnlessMiss(t, err)
}

// stopsWaiting reports whether t is to claim again, or go without the lease.
func (j *job) stopsWaiting(t *task, inCycle map[uint32]bool) bool {
	// A holder may wait in its queue and then fetch, each for a fetch timeout.
	timeout := j.call.FetchTimeout()
	switch w := &t.wait; {
	case t.bypass != noBypass:
	case inCycle[store.Holder(w.holder)]:
		t.bypass = cycle
	case w.holder != 0 && t.Purpose == flight.Miss && w.ended >= maxHolders,
		w.ended >= 4*maxHolders: // it keeps losing the race to claim
		t.bypass = holdersFailed
	case w.holder != 0 && j.Clock.Now().Sub(w.since) > entry.Sum(entry.Sum(timeout, timeout), j.LeaseTTL):
		t.bypass = holderTooSlow
	}
	return t.wait.holder == 0 || t.bypass != noBypass
}

func (j *job) endUnlessMiss(t *task, why error) {
	if t.Purpose != flight.Miss {
		t.SetUnstored(why)
		t.SetResult(&flight.Result{})
		j.waited(t, "timeout")
	}
}

// lookAgain reads the keys that have no lease, after a wait in the queue. A lease
// shows that a key has not changed. Without one, the value may have arrived meanwhile.
// Keys that Redis has failed are read only if their shard is back.
func (j *job) lookAgain(shardBack bool) {
	var tasks []*task
	var keys []string
	for i := range j.tasks {
		if t := &j.tasks[i]; t.Token == 0 && t.Purpose == flight.Miss && (shardBack || !t.bypass.withoutRedis()) {
			tasks, keys = append(tasks, t), append(keys, t.Key)
		}
	}
	var got []store.Reading
	stamp := j.Flights.NextStamp()
	if len(keys) == 0 || !j.ask(func() { got = j.entries.ReadMany(j.Goroutines.Context(), keys) }, nil) {
		return
	}
	for i, t := range tasks {
		j.answerFrom(t, &got[i].Entry, stamp) // after an error the entry is absent
	}
	j.finishAnswered()
}
