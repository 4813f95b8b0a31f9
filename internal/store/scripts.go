package store

import (
	"encoding/binary"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// prelude starts every script. Each has one key, and as ARGV[1] the caller's
// idea of the time, which stands in where TIME is refused. Offsets count from
// 0, as SETRANGE's do. There is no struct or bit library on miniredis, and some
// proxies take a key only as a literal KEYS[1].
const prelude = `
local NONE = '\0\0\0\0\0\0\0\0'
local function now()
  local t = redis.pcall('TIME')
  if type(t) == 'table' and t[2] then return t[1] * 1000000 + t[2] end
  return tonumber(ARGV[1])
end
local function header()
  local head = redis.call('GETRANGE', KEYS[1], 0, $SIZE - 1)
  if #head == $SIZE and head:sub(1, 4) == '$MAGIC' then return head end
end
local function field(head, at) return head:sub(at + 1, at + 8) end
local function owns(head, token) return head and field(head, $TOKEN) == token end
local function empty(head) return head:byte($KIND + 1) == $CLAIMED end
local function timeAt(head, at)
  local n = 0
  for i = 1, 8 do n = n * 256 + head:byte(at + i) end
  return n
end
local function held(head) -- milliseconds left; without a value, the key's TTL is the lease
  if field(head, $TOKEN) == NONE then return 0 end
  if empty(head) then return redis.call('PTTL', KEYS[1]) + 1 end
  return math.min(math.max(math.ceil((timeAt(head, $DEADLINE) - now()) / 1000), 0), 1e9)
end
local function hold(head, token, ms)
  local n, deadline = now() + ms * 1000, ''
  for i = 1, 8 do deadline, n = string.char(n % 256) .. deadline, math.floor(n / 256) end
  redis.call('SETRANGE', KEYS[1], $TOKEN, token .. deadline)
  local left = redis.call('PTTL', KEYS[1])
  if empty(head) or (left >= 0 and left < tonumber(ms)) then redis.call('PEXPIRE', KEYS[1], ms) end
end
local function put(value, ms)
  if ms == '0' then redis.call('SET', KEYS[1], value) else redis.call('SET', KEYS[1], value, 'PX', ms) end
end
`

// Replies of the scripts.
const (
	replyNo      int64 = 0
	replyDone    int64 = 1
	replyAwaited int64 = 2 // a lease has ended, and somebody waits to hear of it
)

// watchBytes is the most of an entry that a waiter's script returns.
const watchBytes = 4 << 10

var (
	claimScript = newScript(`
local token, earlier, ms, seen, blank, heedBackoff = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6], ARGV[7]
local head = header()
if not head then
  if blank == '' then return 0 end
  put(blank, ms)
  return 1
end
if earlier == NONE or not owns(head, earlier) then
  if field(head, $ID) ~= seen or held(head) > 0 then return 0 end
  if heedBackoff == '1' and timeAt(head, $RETRY) > now() then return 0 end
end
hold(head, token, ms)
return 1`)

	watchScript = newScript(`
local head = header()
if not head then return {0, redis.call('GET', KEYS[1])} end
local left = held(head)
if left > 0 and head:byte($AWAITED + 1) == 0 then redis.pcall('SETRANGE', KEYS[1], $AWAITED, '\1') end
if field(head, $ID) == ARGV[2] then return {left, head} end
return {left, redis.call('GETRANGE', KEYS[1], 0, $WATCH - 1)}`)

	renewScript = newScript(`
local head = header()
if not owns(head, ARGV[2]) then return 0 end
hold(head, ARGV[2], ARGV[3])
return 1`)

	// Every miss runs this, so it reads no more than it must. The new entry's ID
	// is the token, by which a repeated commit knows itself.
	commitScript = newScript(`
local lease = redis.call('GETRANGE', KEYS[1], '$AWAITED', '$TOKEN_END')
if lease:sub(2) ~= ARGV[2] then
  return redis.call('GETRANGE', KEYS[1], $ID, $ID + 7) == ARGV[2] and 2 or 0
end
if ARGV[3] == '' then redis.call('DEL', KEYS[1]) else put(ARGV[3], ARGV[4]) end
return lease:byte() == 1 and 2 or 1`)

	releaseScript = newScript(`
local head = header()
if not owns(head, ARGV[2]) then return 0 end
if empty(head) and ARGV[4] ~= '1' then
  redis.call('DEL', KEYS[1])
else
  redis.call('SETRANGE', KEYS[1], $RETRY, ARGV[3])
  if empty(head) then redis.call('PEXPIRE', KEYS[1], $KEEP) end
end
return 1 + head:byte($AWAITED + 1)`)

	replaceScript = newScript(`
local head = header()
if not head or field(head, $ID) ~= ARGV[2] then return 0 end
if ARGV[3] == '' then redis.call('DEL', KEYS[1]) else put(ARGV[3], ARGV[4]) end
return 1 + head:byte($AWAITED + 1)`)

	// A Set that has been given up on must not land after a later Delete.
	setScript = newScript(`
if now() > tonumber(ARGV[2]) then return 0 end
put(ARGV[3], ARGV[4])
return 1`)

	// The key holds the time of the next free turn.
	turnScript = newScript(`
local t = now()
local wait = math.max((tonumber(redis.call('GET', KEYS[1]) or 0) or 0) - t, 0)
if wait > tonumber(ARGV[3]) then return -1 end
local taken = wait + ARGV[2]
put(string.format('%.0f', t + taken), string.format('%.0f', taken / 1000 + 1000))
return wait`)
)

// newScript returns body after those of the prelude's functions that it needs:
// Redis defines them anew for every call.
func newScript(body string) *transport.Script {
	parts := strings.Split(prelude, "\nlocal function ")
	for _, part := range slices.Backward(parts[1:]) {
		if name, _, _ := strings.Cut(part, "("); strings.Contains(body, name+"(") {
			body = "\nlocal function " + part + body
		}
	}
	var magic strings.Builder
	for _, b := range []byte(entry.Magic) {
		magic.WriteString(`\` + strconv.Itoa(int(b)))
	}
	n := strconv.Itoa
	source := strings.NewReplacer(
		"$MAGIC", magic.String(), "$SIZE", n(entry.HeaderSize), "$KIND", n(entry.AtKind), "$CLAIMED", n(int(entry.Claimed)),
		"$WATCH", n(watchBytes), "$ID", n(entry.AtID), "$RETRY", n(entry.AtRetryAfter), "$AWAITED", n(entry.AtAwaited),
		"$TOKEN_END", n(entry.AtToken+7), "$TOKEN", n(entry.AtToken), "$DEADLINE", n(entry.AtDeadline),
		"$KEEP", n(int(keepHeader.Milliseconds())),
	).Replace(parts[0] + body)
	return transport.NewScript(source)
}

// script returns the command that runs sc on a Redis key.
func script(sc *transport.Script, key string, build func(transport.Sending) []any) transport.Command {
	return transport.Command{Key: key, Lane: transport.Writes, Script: sc, Build: build}
}

// run runs one command to its end.
func (s *Redis) run(c transport.Command) transport.Reply {
	r := s.t.One(s.ctx, c)
	s.noteRefusal(&c, r.Err)
	return r
}

// noteRefusal turns scripts off if err refuses c's. A server that rejects a large
// value, or hangs up, may object only to this key or value, so then a probe decides.
func (s *Redis) noteRefusal(c *transport.Command, err error) {
	switch {
	case c.Script == nil || !transport.Refused(err):
	case c.Lane == transport.BulkWrites || transport.HungUp(err):
		s.scripts.CompareAndSwap(scriptsWork, 0)
	default:
		s.refuseScripts()
	}
}

// field returns a token or ID as it stands in a header.
func field(n uint64) string {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], n)
	return string(b[:])
}

const (
	scriptsWork  = -1
	retryScripts = 10 * time.Second
)

// Lockless implements [Store]. Scripts are turned off, or were refused a moment ago.
func (s *Redis) Lockless() bool { return !s.Scripts || s.scripts.Load() > int64(s.Now()) }

// scripted reports whether scripts can be used, and finds out if it must: a
// lease taken with SET NX would otherwise be one that nothing can end.
func (s *Redis) scripted(key string) (bool, error) {
	if s.Scripts && s.scripts.Load() == scriptsWork {
		return true, nil
	}
	if s.Lockless() {
		return false, nil
	}
	var err error
	select {
	case <-s.probed:
		err = s.probeScripts(key)
	default: // a new Store's first misses may be many, and share one probe
		if !s.probing.Swap(true) {
			s.probeErr = s.probeScripts(key)
			close(s.probed)
		}
		<-s.probed
		err = s.probeErr
	}
	if errors.Is(err, ErrTimeout) && s.Outage(key) == nil { // a second command would only take as long again
		return false, err
	}
	return !s.Lockless(), nil
}

// probeScripts ends a lease that nobody holds, in both ways.
func (s *Redis) probeScripts(key string) error {
	full, unheld := s.t.KeyOn(s.t.Shard(s.redisKey(key))), Lease{Token: entry.NewToken()}
	cmds := []transport.Command{commitCommand(commitScript, full, unheld.Token, nil, 0), releaseCommand(full, Release{Lease: unheld})}
	cmds[0].Optional = true
	err := s.do(s.ctx, cmds)
	if err == nil {
		s.scripts.Store(scriptsWork)
	} else if transport.Refused(err) {
		s.refuseScripts()
	}
	return err
}

func (s *Redis) refuseScripts() {
	s.scripts.Store(int64(s.Now().Add(retryScripts)))
	s.t.Refuse(Scripts)
}
