package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/testenv"
)

// A server is a redis-server on loopback that keeps nothing on disk.
type server struct {
	addr    string
	version string
	admin   *redis.Client
	stop    func()
}

var redisReady = regexp.MustCompile(`Ready to accept connections`)

func startServer(ctx context.Context, args ...string) (*server, error) {
	dir, err := os.MkdirTemp("", "corral-bench") // where there is no dump to load
	if err != nil {
		return nil, err
	}
	s := &server{}
	var process *testenv.Process
	err = testenv.OnFreePort(func(port int) (err error) {
		s.addr = "127.0.0.1:" + strconv.Itoa(port)
		cmd := exec.Command("redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--save", "", "--dir", dir)
		cmd.Args = append(cmd.Args, args...)
		process, err = testenv.Start(testenv.Server{Cmd: cmd, Ready: redisReady})
		return err
	})
	if err != nil {
		_ = os.RemoveAll(dir)
		return nil, fmt.Errorf("starting redis-server: %w", err)
	}
	s.admin = redis.NewClient(&redis.Options{Addr: s.addr})
	s.stop = func() {
		_ = s.admin.Close()
		process.Stop()
		_ = os.RemoveAll(dir)
	}
	info := s.admin.InfoMap(ctx, "server")
	if s.version, err = info.Item("Server", "redis_version"), info.Err(); err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

func (s *server) flush(ctx context.Context) error { return s.admin.FlushAll(ctx).Err() }

func (s *server) options() redis.Options { return redis.Options{Addr: s.addr} }

// counters are a server's totals so far.
type counters struct {
	hits float64 // reads that found their key
	cpu  float64 // seconds, in the kernel too
	keys int
}

func (s *server) counters(ctx context.Context) (counters, error) {
	keys, err := s.admin.DBSize(ctx).Result()
	info := s.admin.InfoMap(ctx)
	number := func(section, field string) float64 {
		n, parseErr := strconv.ParseFloat(info.Item(section, field), 64)
		err = cmp.Or(err, info.Err(), parseErr)
		return n
	}
	c := counters{number("Stats", "keyspace_hits"), number("CPU", "used_cpu_user") + number("CPU", "used_cpu_sys"), int(keys)}
	return c, err
}
