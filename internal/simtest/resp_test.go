package simtest

import (
	"fmt"
	"strconv"
	"strings"
)

// A reply is nil, an int, a string, a []any of replies, or one of these.
type (
	status  string
	failure string
)

// parseCommands returns the whole commands in s, and what is left.
func parseCommands(s string) (commands [][]string, rest string) {
	for {
		count, rest, ok := parseLength(s)
		if !ok {
			return commands, s
		}
		args := make([]string, count)
		for i := range args {
			var size int
			if size, rest, ok = parseLength(rest); !ok || len(rest) < size+2 {
				return commands, s
			}
			args[i], rest = rest[:size], rest[size+2:]
		}
		commands, s = append(commands, args), rest
	}
}

func parseLength(s string) (n int, rest string, ok bool) {
	line, rest, ok := strings.Cut(s, "\r\n")
	if !ok {
		return 0, s, false
	}
	n, err := strconv.Atoi(line[1:])
	return n, rest, err == nil
}

func appendReply(b []byte, reply any) []byte {
	switch v := reply.(type) {
	case nil:
		return append(b, "$-1\r\n"...)
	case status:
		return append(b, "+"+v+"\r\n"...)
	case failure:
		return append(b, "-"+v+"\r\n"...)
	case int:
		return appendNumber(b, ':', v)
	case string:
		return append(append(appendNumber(b, '$', len(v)), v...), "\r\n"...)
	case []any:
		b = appendNumber(b, '*', len(v))
		for _, item := range v {
			b = appendReply(b, item)
		}
		return b
	}
	panic(fmt.Sprintf("a %T is not a reply", reply))
}

func appendNumber(b []byte, kind byte, n int) []byte {
	return append(strconv.AppendInt(append(b, kind), int64(n), 10), "\r\n"...)
}
