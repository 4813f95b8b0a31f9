package store

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// prelude starts every script. All but one have one key, and as ARGV[1] the caller's
// idea of the time, which stands in where TIME is refused. Offsets count from
// 0, as SETRANGE's do. There is no struct or bit library on miniredis, and some
// proxies take a key only as a literal KEYS[1]. Kvrocks's GETRANGE of no key is nil.
const prelude = `
local NONE = '\0\0\0\0\0\0\0\0'
local function now()
  local t = redis.pcall('TIME')
  if type(t) == 'table' and t[2] then return t[1] * 1000000 + t[2] end
  return tonumber(ARGV[1])
end
local function header()
  local head = redis.call('GETRANGE', KEYS[1], 0, $SIZE - 1) or ''
  if #head == $SIZE and head:sub(1, 4) == '$MAGIC' then return head end
end
local function anyHeader() -- of a key that may have another type
  local ok, head = pcall(function() return header() end)
  return ok and head
end
local function tagState()
  local state = redis.pcall('GET', KEYS[1])
  return type(state) == 'string' and #state == $TAG_SIZE and state
end
local function field(head, at) return head:sub(at + 1, at + 8) end
local function owns(head, token) -- an Expire changes the last byte
  return head and field(head, $TOKEN):sub(1, 7) == token:sub(1, 7)
end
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
local function bytes(n)
  local text = ''
  for i = 1, 8 do text, n = string.char(n % 256) .. text, math.floor(n / 256) end
  return text
end
local function hold(head, token, ms)
  redis.call('SETRANGE', KEYS[1], $TOKEN, token .. bytes(now() + ms * 1000))
  local left = redis.call('PTTL', KEYS[1])
  if empty(head) or (left >= 0 and left < tonumber(ms)) then redis.call('PEXPIRE', KEYS[1], ms) end
end
local function put(value, ms)
  if ms == '0' then redis.call('SET', KEYS[1], value) else redis.call('SET', KEYS[1], value, 'PX', ms) end
end
local function flagged(head, flag) return head:byte($FLAGS + 1) % (2 * flag) >= flag end
local function setFlag(flag, on)
  local head = header()
  if flagged(head, flag) ~= on then
    redis.call('SETRANGE', KEYS[1], $FLAGS, string.char(head:byte($FLAGS + 1) + (on and flag or -flag)))
  end
end
local function endBy(at, t)
  local was = timeAt(header(), at)
  return (was == 0 or was > t) and redis.call('SETRANGE', KEYS[1], at, bytes(t))
end
local function unsettled(head) return head and flagged(head, $MARKED) and timeAt(head, $RETRY) or 0 end
local function mark(till)
  setFlag($MARKED, true)
  redis.call('SETRANGE', KEYS[1], $RETRY, bytes(till))
  local left, ms = redis.call('PTTL', KEYS[1]), math.ceil((till - now()) / 1000)
  if left >= 0 and left < ms then redis.call('PEXPIRE', KEYS[1], string.format('%.0f', ms)) end
end
local function keepMark(old, since) -- after a write whose value was read at since
  if unsettled(old) <= since then return false end
  mark(unsettled(old))
  endBy($EXPIRY, now() + $BRIEF)
  return endBy($NOTAFTER, now() + $BRIEF)
end
local function outdate()
  local head = header()
  local id, last = field(head, $ID), head:byte($TOKEN + 8)
  redis.call('SETRANGE', KEYS[1], $ID + 4, bytes(timeAt('\0\0\0\0' .. id:sub(5), 0) + 2):sub(5))
  redis.call('SETRANGE', KEYS[1], $TOKEN + 7, string.char(last - last % 2))
  setFlag($OUTDATED, true)
  endBy($EXPIRY, now())
end
local function remove(id, till) -- DEL comes first, since a full Redis then takes the rest
  redis.call('DEL', KEYS[1])
  if not till then return end
  local blank = '$BLANK' -- with the time in its ID, a second copy of a command brings no ID back
  put(blank:sub(1, $ID) .. id:sub(1, 4) .. bytes(now()):sub(5) .. blank:sub($ID + 9), '0')
  mark(till)
  redis.call('PEXPIRE', KEYS[1], string.format('%.0f', math.max(math.ceil((till - now()) / 1000), 1)))
end
local function store(old, value, ms, outdated)
  if value == '' then
    remove(ARGV[2], unsettled(old) > now() and unsettled(old))
    return 1 + old:byte($AWAITED + 1)
  end
  put(value, ms)
  local shortened = keepMark(old, timeAt(value, $WRITTEN) - timeAt(value, $DELTA))
  if outdated then outdate() end
  return (shortened or outdated) and 4 or 1 + old:byte($AWAITED + 1)
end
`

// Replies of the scripts.
const (
	replyNo      int64 = 0
	replyDone    int64 = 1
	replyAwaited int64 = 2 // a lease has ended, and somebody waits to hear of it
	replyChanged int64 = 3 // the key no longer has the ID that a Set needs

	replyShortened int64 = 4 // see Write.Shortened
)

// watchBytes is the most of an entry that a waiter's script returns.
const watchBytes = 4 << 10

var (
	// The tries of one claim share the second half of their tokens.
	claimScript = newScript(`
local token, retry, ms, seen, blank, heedBackoff = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6], ARGV[7]
local head = header()
if not head then
  if blank == '' then return 0 end
  put(blank, ms)
  return 1
end
if retry ~= '1' or field(head, $TOKEN):sub(5) ~= token:sub(5) then
  if field(head, $ID):sub(1, #seen) ~= seen or held(head) > 0 then return 0 end
  if heedBackoff == '1' and not flagged(head, $MARKED) and timeAt(head, $RETRY) > now() then return 0 end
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
hold(head, field(head, $TOKEN), ARGV[3])
return 1`)

	// Every miss runs this, so the usual case comes before the prelude. The new
	// entry's ID is the token, by which a repeated commit knows itself.
	commitScript = newScriptAfter(`
local lease = redis.call('GETRANGE', KEYS[1], '$FLAGS', '$TOKEN_END') or ''
if lease:sub(-8) == ARGV[2] and lease:byte() % (2 * $MARKED) < $MARKED and ARGV[3] ~= '' and ARGV[4] ~= '0' then
  redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4])
  return lease:byte(-9) == 1 and 2 or 1
end`, `
local head = header()
if owns(head, ARGV[2]) then return store(head, ARGV[3], ARGV[4], field(head, $TOKEN) ~= ARGV[2]) end
if not head or field(head, $ID) ~= ARGV[2] then return 0 end
return unsettled(head) > 0 and 4 or 2`)

	// A mark that still matters keeps the back-off's place.
	releaseScript = newScript(`
local head = header()
if not owns(head, ARGV[2]) then return 0 end
if empty(head) and ARGV[4] ~= '1' then
  redis.call('DEL', KEYS[1])
elseif flagged(head, $MARKED) and (unsettled(head) > now() or timeAt(head, $NOTAFTER) > 0) then
  redis.call('SETRANGE', KEYS[1], $AWAITED, ARGV[3]:sub($AWAITED - $RETRY + 1))
else
  setFlag($MARKED, false)
  redis.call('SETRANGE', KEYS[1], $RETRY, ARGV[3])
  if empty(head) then redis.call('PEXPIRE', KEYS[1], $KEEP) end
end
return 1 + head:byte($AWAITED + 1)`)

	replaceScript = newScript(`
local head = header()
if not head or field(head, $ID) ~= ARGV[2] then return 0 end
return store(head, ARGV[3], ARGV[4], false)`)

	// A key without a header gets one. Its ID is the time, so that a copy of
	// this command that is held up in the network cannot bring the same ID back.
	idScript = newScript(`
local head = header()
if head then return field(head, $ID) end
local id = bytes(now())
put(ARGV[2]:sub(1, $ID) .. id .. ARGV[2]:sub($ID + 9), $KEEP)
return id`)

	// A Set that has been given up on must not land after a later Delete.
	setScript = newScript(`
local head = anyHeader()
if ARGV[5] ~= '' then
  local id = head and field(head, $ID)
  if id ~= ARGV[5] then return id == field(ARGV[3], $ID) and 1 or 3 end
end
if now() > tonumber(ARGV[2]) then return 0 end
put(ARGV[3], ARGV[4])
keepMark(head, now() + ARGV[6])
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
func newScript(body string) *transport.Script { return newScriptAfter("", body) }

// newScriptAfter is newScript with a start that needs none of the prelude, and may return before it.
func newScriptAfter(start, body string) *transport.Script {
	parts := strings.Split(prelude, "\nlocal function ")
	for _, part := range slices.Backward(parts[1:]) {
		if name, _, _ := strings.Cut(part, "("); strings.Contains(body, name+"(") {
			body = "\nlocal function " + part + body
		}
	}
	n := strconv.Itoa
	source := strings.NewReplacer(
		"$MAGIC", luaBytes(entry.Magic), "$SIZE", n(entry.HeaderSize), "$KIND", n(entry.AtKind), "$CLAIMED", n(int(entry.Claimed)),
		"$WATCH", n(watchBytes), "$ID", n(entry.AtID), "$RETRY", n(entry.AtRetryAfter), "$AWAITED", n(entry.AtAwaited),
		"$TOKEN_END", n(entry.AtToken+7), "$TOKEN", n(entry.AtToken), "$DEADLINE", n(entry.AtDeadline),
		"$TAG_SIZE", n(entry.TagStateSize), "$KEEP_TAG", n(int(keepTag.Milliseconds())),
		"$KEEP", n(int(keepHeader.Milliseconds())), "$BRIEF", n(int(entry.Brief.Microseconds())),
		"$FLAGS", n(entry.AtFlags), "$MARKED", n(entry.FlagMarked), "$OUTDATED", n(entry.FlagOutdated),
		"$WRITTEN", n(entry.AtWritten), "$EXPIRY", n(entry.AtExpiry), "$NOTAFTER", n(entry.AtNotAfter), "$DELTA", n(entry.AtDelta),
		"$BLANK", luaBytes((&entry.Entry{Kind: entry.Blank}).Encode(0)),
	).Replace(start + parts[0] + body)
	return transport.NewScript(source)
}

// luaBytes returns s as it stands between Lua's quotes.
func luaBytes(s string) string {
	var text strings.Builder
	for _, b := range []byte(s) {
		text.WriteString(`\` + strconv.Itoa(int(b)))
	}
	return text.String()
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

// field returns a token or ID as it stands in a header.
func field(n uint64) string {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], n)
	return string(b[:])
}
