package transport

import "sync/atomic"

// A Sequel is a command that is to run after some writes, and saves a round trip
// if it can go behind them on their connection. It is tried once, and only if they
// are all in one pipeline. It runs even if they fail, so that must do no harm.
//
// It needs one server. The client of a Cluster or Ring routes each command by itself, and so may a proxy.
type Sequel struct {
	args   []any
	writes int32
	sent   atomic.Int32 // of the writes, copies included
	ran    atomic.Bool
}

// NewSequel returns the sequel of so many writes of one call, each of which is to name it.
func NewSequel(writes int, args ...any) *Sequel { return &Sequel{args: args, writes: int32(writes)} }

// Followed reports whether q has run after the last copy of each of its writes. q may be nil.
func (q *Sequel) Followed() bool { return q != nil && q.ran.Load() && q.sent.Load() == q.writes }

// due counts the last of cmds as sent, and reports whether its sequel is to go behind it.
func (q *Sequel) due(cmds []*Command) bool {
	if q == nil || q.sent.Add(1) != q.writes || len(cmds) < int(q.writes) {
		return false
	}
	for _, c := range cmds[len(cmds)-int(q.writes):] {
		if c.Sequel != q {
			return false
		}
	}
	return true
}
