package simtest

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A server is as much of Redis as corral uses. miniredis is too slow for the
// grid: it makes a Lua state for each script that it runs.
type server struct {
	t           *testing.T
	items       map[string]*item
	subscribers map[string][]*conn
	scripts     *scripts
}

func newServer(t *testing.T) *server {
	s := &server{t: t, items: map[string]*item{}, subscribers: map[string][]*conn{}}
	s.scripts = newScripts(s)
	return s
}

// serve answers a command that came over a connection.
func (s *server) serve(c *conn, args []string) {
	switch name := strings.ToLower(args[0]); {
	case name == "subscribe":
		for _, channel := range args[1:] {
			if !slices.Contains(s.subscribers[channel], c) {
				s.subscribers[channel] = append(s.subscribers[channel], c)
				c.subscribed++
			}
			c.reply([]any{name, channel, c.subscribed})
		}
	case name == "ping" && c.subscribed > 0:
		c.reply([]any{"pong", strings.Join(args[1:], "")})
	default:
		c.reply(s.do(name, args[1:]))
	}
}

func (s *server) do(name string, args []string) any {
	switch name {
	case "hello":
		return failure("ERR unknown command 'hello'")
	case "client":
		return status("OK")
	case "ping":
		return status("PONG")
	case "time":
		now := time.Now()
		return []any{strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond() / 1000)}
	case "publish":
		return s.publish(args[0], args[1])
	case "eval":
		return s.scripts.run(s.scripts.load(args[0]), args[1:])
	case "evalsha":
		return s.scripts.run(args[0], args[1:])
	case "script":
		if strings.EqualFold(args[0], "load") {
			return s.scripts.load(args[1])
		}
	case "scan": // in one step, and only with a pattern that is a prefix
		return []any{"0", s.withPrefix(strings.ReplaceAll(strings.TrimSuffix(args[2], "*"), `\`, ""))}
	case "exists":
		return s.count(args)
	case "strlen":
		value, _ := s.get(args[0]).(string)
		return len(value)
	case "get":
		return s.get(args[0])
	case "mget":
		values := make([]any, len(args))
		for i, key := range args {
			values[i] = s.get(key)
		}
		return values
	case "set":
		return s.set(args[0], args[1], args[2:])
	case "del", "unlink":
		return s.del(args)
	case "getrange":
		value, _ := s.get(args[0]).(string)
		from, to := span(s.integer(args[1]), s.integer(args[2]), len(value))
		return value[from:to]
	case "setrange":
		return s.setRange(args[0], s.integer(args[1]), args[2])
	case "pttl":
		return s.pttl(args[0])
	case "pexpire":
		return s.expire(args[0], s.integer(args[1]), args[2:])
	case "zadd", "zincrby", "zcard", "zremrangebyscore", "zremrangebyrank", "zrevrangebyscore":
		return s.sortedSet(name, args[0], args[1:])
	}
	return s.reject("unknown command %q", name)
}

// reject fails the test, because corral would hide the error as a fault of Redis.
func (s *server) reject(format string, args ...any) failure {
	s.t.Errorf("simulated Redis: "+format, args...)
	return "ERR rejected by the simulation"
}

func (s *server) integer(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		s.reject("%v", err)
	}
	return n
}

func (s *server) publish(channel, message string) int {
	s.subscribers[channel] = slices.DeleteFunc(s.subscribers[channel], func(c *conn) bool { return c.closed || c.cut })
	for _, c := range s.subscribers[channel] {
		c.reply([]any{"message", channel, message})
	}
	return len(s.subscribers[channel])
}
