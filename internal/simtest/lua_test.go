package simtest

import (
	"crypto/sha1"
	"encoding/hex"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// scripts runs a server's scripts, each compiled once, on one Lua state.
type scripts struct {
	server *server
	state  *lua.LState
	bySHA  map[string]*lua.LFunction
}

func newScripts(server *server) *scripts {
	s := &scripts{server: server, state: lua.NewState(), bySHA: map[string]*lua.LFunction{}}
	s.state.SetGlobal("redis", s.state.SetFuncs(s.state.NewTable(), map[string]lua.LGFunction{
		"call": s.call, "pcall": s.call, // a command that fails has failed the test already
	}))
	return s
}

func (s *scripts) load(source string) (sha string) {
	sum := sha1.Sum([]byte(source))
	sha = hex.EncodeToString(sum[:])
	if s.bySHA[sha] == nil {
		var err error
		if s.bySHA[sha], err = s.state.LoadString(source); err != nil {
			s.server.reject("%v", err)
		}
	}
	return sha
}

// run takes the number of keys, the keys and the arguments.
func (s *scripts) run(sha string, args []string) any {
	script := s.bySHA[sha]
	if script == nil {
		return failure("NOSCRIPT No matching script. Please use EVAL.")
	}
	keys := s.server.integer(args[0])
	s.state.SetGlobal("KEYS", s.table(args[1:1+keys]))
	s.state.SetGlobal("ARGV", s.table(args[1+keys:]))
	if err := s.state.CallByParam(lua.P{Fn: script, NRet: 1, Protect: true}); err != nil {
		return s.server.reject("%v", err)
	}
	defer s.state.Pop(1)
	return fromLua(s.state.Get(-1))
}

func (s *scripts) table(items []string) *lua.LTable {
	table := s.state.CreateTable(len(items), 0)
	for _, item := range items {
		table.Append(lua.LString(item))
	}
	return table
}

func (s *scripts) call(state *lua.LState) int {
	args := make([]string, state.GetTop())
	for i := range args {
		if n, ok := state.Get(i + 1).(lua.LNumber); ok {
			args[i] = strconv.FormatFloat(float64(n), 'g', 17, 64) // as Redis does
		} else {
			args[i] = state.CheckString(i + 1)
		}
	}
	state.Push(s.toLua(s.server.do(strings.ToLower(args[0]), args[1:])))
	return 1
}

func (s *scripts) toLua(reply any) lua.LValue {
	switch v := reply.(type) {
	case int:
		return lua.LNumber(v)
	case string:
		return lua.LString(v)
	case status:
		table := s.state.CreateTable(0, 1)
		table.RawSetString("ok", lua.LString(v))
		return table
	case []any:
		table := s.state.CreateTable(len(v), 0)
		for _, item := range v {
			table.Append(s.toLua(item))
		}
		return table
	}
	return lua.LFalse
}

func fromLua(value lua.LValue) any {
	switch v := value.(type) {
	case lua.LNumber:
		return int(v)
	case lua.LString:
		return string(v)
	case lua.LBool:
		if v {
			return 1
		}
	case *lua.LTable:
		if text, ok := v.RawGetString("ok").(lua.LString); ok {
			return status(text)
		}
		if text, ok := v.RawGetString("err").(lua.LString); ok {
			return failure(text)
		}
		var items []any
		for i := 1; v.RawGetInt(i) != lua.LNil; i++ {
			items = append(items, fromLua(v.RawGetInt(i)))
		}
		return items
	}
	return nil
}
