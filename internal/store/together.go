package store

import (
	"strings"
	"time"

	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// This file commits a batch's keys in a few scripts, in place of one for each. Behind a
// proxy that sends a script to the server of its first key, the others' leases are not found.
// Their values are then sent again, so where that is so for many, the scripts are left alone for a while.

const (
	fewestTogether = 8
	mostTogether   = 128
)

// It does commitScript's usual case for each key. Its reply has that script's for each, or 0 for any other case.
var commitManyScript = newScript(`
local replies = {}
for i, key in ipairs(KEYS) do
  local lease, value = redis.pcall('GETRANGE', key, '$FLAGS', '$TOKEN_END'), ARGV[2 * i - 1]
  replies[i] = '0'
  if type(lease) == 'string' and lease:sub(-8) == value:sub($ID + 1, $ID + 8) and lease:byte() % (2 * $MARKED) < $MARKED then
    redis.call('SET', key, value, 'PX', ARGV[2 * i])
    replies[i] = lease:byte(-9) == 1 and '2' or '1'
  end
end
return table.concat(replies)`)

// commitTogether stores what it can of writes. It returns the rest, and what is to be announced.
func (s *Redis) commitTogether(writes []*Write) (rest []*Write, changes []notify.Change) {
	if len(writes) < fewestTogether || !s.t.OneAddress() || s.manyKeys.Paused(s.Clock) {
		return writes, nil
	}
	var groups [][]*Write
	var cmds []transport.Command
	for len(writes) > 0 {
		group, size := make([]*Write, 0, min(len(writes), mostTogether)), 0
		for ; len(writes) > 0 && len(group) < mostTogether && size < largeSize/2; writes = writes[1:] {
			if w := writes[0]; w.Token == 0 || w.Keep <= 0 || w.Entry == nil || w.Entry.ID != w.Token || w.Entry.Size() >= largeSize/2 {
				rest = append(rest, w)
			} else {
				group, size = append(group, w), size+w.Entry.Size()
			}
		}
		if len(group) > 0 {
			groups, cmds = append(groups, group), append(cmds, sized(size, s.commitManyCommand(group)))
		}
	}
	_ = s.t.Do(s.ctx, cmds) // a refusal of these says nothing of other scripts
	useless := false
	for i, group := range groups {
		replies, _ := cmds[i].Val.(string)
		if transport.Refused(cmds[i].Err) || transport.ReplyHas(cmds[i].Err, "slot") || strings.Count(replies, "0") > len(group)/4 {
			useless = true
		}
		for j, w := range group {
			switch {
			case len(replies) != len(group) || replies[j] == '0':
				rest = append(rest, w)
			case replies[j] == '2':
				changes = append(changes, notify.Change{Key: w.Key, Holder: Holder(w.Token)})
			case !w.Filling:
				changes = append(changes, notify.Change{Key: w.Key, Kind: notify.Refreshed})
			}
		}
	}
	if !useless {
		s.manyKeys.Clear()
	} else if !s.manyKeys.Paused(s.Clock) { // batches that end together count once
		s.manyKeys.Note(s.Now(), time.Minute, time.Hour)
	}
	return rest, changes
}

func (s *Redis) commitManyCommand(writes []*Write) transport.Command {
	return script(commitManyScript, s.redisKey(writes[0].Key), func(at transport.Sending) []any {
		args := commitManyScript.Start(len(writes), 2*len(writes))
		for _, w := range writes {
			args = append(args, s.Prefix+w.Key)
		}
		for _, w := range writes {
			args = append(args, w.Entry.Encode(at.Ahead), Millis(w.Keep))
		}
		return args
	})
}
