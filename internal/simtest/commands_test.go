package simtest

import (
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
)

var commands = []string{
	"get a", "strlen a", "getrange a 0 3", "pttl a", "pexpire a 5", "set a x xx",
	"set a hello nx", "set a other nx", "pttl a", "strlen a", "exists a b", "mget a b",
	"getrange a 1 2", "getrange a 0 99", "getrange a -2 -1", "getrange a 9 12",
	"pexpire a 5000", "setrange a 7 !", "get a", "pttl a", "set a new keepttl get", "pttl a",
	"set a x", "pttl a", "set b y px 300", "pttl b", "set b y ex 2", "pttl b", "scan 0 match a* count 10",
	"pexpire b 0", "del a b", "publish channel message",
	"zadd z 1 a 2 b 3 c 4 d", "zincrby z 0.5 a", "zrevrangebyscore z +inf (2 withscores limit 0 1",
	"zremrangebyscore z -inf 1.5", "zremrangebyrank z 0 -3", "zcard z",
	"eval return{redis.call('GET',KEYS[1]),redis.call('SET',KEYS[1],ARGV[1]*2),2.5,true} 1 k 850000", "get k",
}

func TestServerAnswersLikeMiniredis(t *testing.T) {
	answers := func(t *testing.T, client *redis.Client) (all [][]any) {
		for _, command := range commands {
			var args []any
			for arg := range strings.FieldsSeq(command) {
				args = append(args, arg)
			}
			reply, err := client.Do(t.Context(), args...).Result()
			if n, ok := reply.(int64); ok && args[0] == "pttl" && n > 0 {
				reply = (n + 50) / 100 // time passes only in the simulation
			}
			all = append(all, []any{command, reply, err})
		}
		return all
	}
	client := redis.NewClient(&redis.Options{Addr: miniredis.RunT(t).Addr(), Protocol: 2})
	defer func() { _ = client.Close() }()
	want := answers(t, client)
	simulate(t, func(t *testing.T, w *world) {
		for i, got := range answers(t, w.client(w.redis.clientOptions(1))) {
			assert.Equal(t, want[i], got)
		}
	})
}
