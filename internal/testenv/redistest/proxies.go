package redistest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/testenv"
)

// startProxy runs a program whose last argument is a file with conf, until it listens on addr.
func startProxy(t testing.TB, addr, conf, ready string, command ...string) error {
	t.Helper()
	path, file := testenv.Program(t, command[0]), filepath.Join(t.TempDir(), "proxy.conf")
	err := os.WriteFile(file, []byte(conf), 0o600)
	if err == nil {
		_, err = testenv.StartFor(t, testenv.Server{Cmd: exec.Command(path, append(command[1:], file)...), Ready: regexp.MustCompile(ready)})
	}
	if err == nil {
		err = eventually(func() error {
			conn, err := net.Dial("tcp", addr)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
	return err
}

// freePort is for nutcracker, which does not say when it has its ports, and so cannot find out for itself.
func freePort(t testing.TB) string {
	port, err := testenv.FreePort()
	if err != nil {
		t.Fatalf("redistest: %v", err)
	}
	return strconv.Itoa(port)
}

// HAProxy starts haproxy before a master and its replica. It sends new connections to
// whichever is the master, and leaves those that it has where they are.
func HAProxy(t testing.TB) *Server {
	t.Helper()
	s := own(t, "haproxy", false, (*builder).replicated)
	if err := testenv.OnFreePort(func(port int) error {
		addr := "127.0.0.1:" + strconv.Itoa(port)
		s.options.Addrs = []string{addr}
		conf := fmt.Sprintf(haproxyConf, addr, s.masters[0].Addr(), s.replicas[0].Addr())
		return startProxy(t, addr, conf, `Server redis/second is DOWN`, "haproxy", "-db", "-f")
	}); err != nil {
		t.Fatalf("redistest: start haproxy: %v", err)
	}
	return s
}

// Without noreuseport, two of them could share a port.
const haproxyConf = `global
  noreuseport
listen redis
  bind %s
  mode tcp
  timeout connect 5s
  timeout client 1h
  timeout server 1h
  timeout check 30s
  option tcp-check
  tcp-check send info\ replication\r\n
  tcp-check expect min-recv 1 string role:master
  default-server check inter 20ms fall 1 rise 1
  server first %s
  server second %s
`

// Twemproxy starts nutcracker before two servers, with more lines for its pool's configuration.
func Twemproxy(t testing.TB, settings string) *Server {
	t.Helper()
	s := own(t, "twemproxy", false, func(b *builder) error { return b.addMasters(2) })
	s.hook = skipHello{}
	s.options.Protocol, s.options.DisableIdentity = 2, true
	addr := "127.0.0.1:" + freePort(t)
	s.options.Addrs = []string{addr}
	conf := fmt.Sprintf("pool:\n  listen: %s\n  redis: true\n  %s\n  servers:\n   - %s:1 first\n   - %s:1 second\n",
		addr, settings, s.masters[0].Addr(), s.masters[1].Addr())
	if err := startProxy(t, addr, conf, `started on pid`,
		"nutcracker", "--output", "/dev/stderr", "--stats-addr", "127.0.0.1", "--stats-port", freePort(t), "--conf-file"); err != nil {
		t.Fatalf("redistest: start nutcracker: %v", err)
	}
	return s
}

// skipHello answers HELLO as an old Redis would, because twemproxy hangs up on it.
type skipHello struct{ Gate }

func (skipHello) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if cmd.Name() == "hello" {
			return ReplyError("ERR unknown command 'hello'")
		}
		return next(ctx, cmd)
	}
}

func (skipHello) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
