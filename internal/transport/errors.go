package transport

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// The errors that the Transport itself gives.
var (
	ErrTimeout = errors.New("no answer from Redis within WithRedisTimeout")
	ErrOutage  = errors.New("skipping Redis until it answers again (circuit breaker open)")
	ErrClosed  = errors.New("the cache is closed")
	ErrReply   = errors.New("unexpected reply from Redis")

	errHanging = fmt.Errorf("%w: its writes hang", ErrOutage)
	errBacklog = errors.New("too many Redis commands are queued")
)

// Feature is something that an ACL or a proxy may refuse.
type Feature int

// The features that corral can do without.
const (
	Scripts Feature = iota
	Clock
	Publishing
	Subscribing
	features
)

type refusedError struct{ error }

func (e refusedError) Unwrap() error { return e.error }

// Refused reports whether err says that a shard which serves others will not run
// this command: it says so, or hangs up on it, or fails it twice in a row. Unless
// it is also [Forbidden] that is a guess, on which no promise may be given up.
func Refused(err error) bool {
	_, ok := errors.AsType[refusedError](err)
	return ok
}

// WrongType reports whether err says that the key is not a string.
func WrongType(err error) bool { return ReplyHas(err, "wrongtype") }

// Moved reports whether err says that a cluster's node does not have the key's slot.
func Moved(err error) bool { return ReplyHas(err, "moved ", "clusterdown") }

// ReadOnly reports whether err says that the server is a replica.
func ReadOnly(err error) bool { return ReplyHas(err, "readonly you", "read only replica") }

// answered reports whether err is a server's reply rather than a failure to get one.
func answered(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// ReplyHas reports whether err is a server's reply with one of phrases, which are in lower case.
func ReplyHas(err error, phrases ...string) bool {
	if !answered(err) {
		return false
	}
	text := strings.ToLower(err.Error())
	return slices.ContainsFunc(phrases, func(p string) bool { return strings.Contains(text, p) })
}

// routine reports whether err is what a serving shard answers: nothing, a word
// about the key, or that it takes no writes just now, though it has hits to serve.
func routine(err error) bool {
	return err == nil || ReplyHas(err, "wrongtype", "moved ", "tryagain", "access a key", "one of the keys", "keys used as",
		"oom command", "out of memory", "capacity quota", "misconf", "noreplicas") || ReadOnly(err) || redis.HasErrorPrefix(err, "ASK ")
}

// Unavailable reports whether err means that the server serves nothing just now.
func Unavailable(err error) bool {
	return err != nil && (!answered(err) || redis.IsLoadingError(err) || redis.IsClusterDownError(err) ||
		redis.IsMasterDownError(err) || redis.IsMaxClientsError(err) || redis.IsAuthError(err) ||
		redis.HasErrorPrefix(err, "BUSY "))
}

// Forbidden reports whether err refuses a command as such, in words that are known to
// mean that: not for its key, nor for the state that the server is in.
func Forbidden(err error) bool {
	return !routine(err) && !Unavailable(err) &&
		ReplyHas(err, "noperm", "can't run this command", "acl failure", "unknown command", "unsupported", "not supported", "bad lua script")
}

// MayRefuse reports whether err, if it keeps coming, refuses the command. Proxies
// have words of their own for that, and some just hang up.
func MayRefuse(err error) bool {
	if answered(err) {
		return !routine(err) && !Unavailable(err) &&
			!ReplyHas(err, "timeout", "timed out", "connect", "upstream", "backend", "unavailable", "again", "busy", "limit")
	}
	return HungUp(err)
}

func dialFailed(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// HungUp reports whether err says that the other end closed the connection.
func HungUp(err error) bool {
	if err == nil {
		return false
	}
	op, ok := errors.AsType[*net.OpError](err)
	return ok && (op.Op == "read" || op.Op == "write") && !errors.Is(err, os.ErrDeadlineExceeded) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
}

func poolFull(err error) bool {
	return errors.Is(err, redis.ErrPoolExhausted) || errors.Is(err, redis.ErrPoolTimeout)
}

// mayHaveRun reports whether a command that failed with err may have reached
// Redis. An unknown error may be a proxy's, which has only stopped waiting.
func mayHaveRun(err error) bool {
	if !answered(err) {
		return !dialFailed(err) && !poolFull(err)
	}
	return !routine(err) && !Unavailable(err) && !Forbidden(err) && !ReplyHas(err, "noscript", "connection refused")
}

type replyError string

func (e replyError) Error() string { return string(e) }
func (replyError) RedisError()     {}

// Scrub cuts the arguments that Redis quotes after "unknown command": they may
// hold a value, and the error will be logged.
func Scrub(err error) error {
	if text, _, quoted := strings.Cut(err.Error(), ", with args"); quoted {
		return replyError(text)
	}
	return err
}
