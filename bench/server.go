package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// A server is a redis-server on loopback that keeps nothing on disk.
type server struct {
	addr    string
	version string
	admin   *redis.Client
	stop    func()
}

func startServer(ctx context.Context) (*server, error) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	addr := free.Addr().(*net.TCPAddr)
	_ = free.Close()
	dir, err := os.MkdirTemp("", "corral-bench") // where there is no dump to load
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(addr.Port), "--save", "", "--dir", dir)
	dieWithParent(cmd)
	log, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		_ = os.RemoveAll(dir)
		return nil, fmt.Errorf("starting redis-server: %w", err)
	}
	s := &server{addr: addr.String(), admin: redis.NewClient(&redis.Options{Addr: addr.String()})}
	s.stop = func() {
		_ = s.admin.Close()
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = os.RemoveAll(dir)
	}
	if err = awaitReady(log); err == nil {
		s.version, err = s.info(ctx, "server", "redis_version")
	}
	if err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

// awaitReady goes by the log, because a PING might be answered by a server that
// took the port first, which must not be flushed.
func awaitReady(log io.Reader) error {
	var last string
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if last = lines.Text(); strings.Contains(last, "Ready to accept connections") {
			go func() { _, _ = io.Copy(io.Discard, log) }() // ends with the server
			return nil
		}
	}
	return fmt.Errorf("redis-server did not start: %s", last)
}

func (s *server) flush(ctx context.Context) error { return s.admin.FlushAll(ctx).Err() }

func (s *server) info(ctx context.Context, section, field string) (string, error) {
	text, err := s.admin.Info(ctx, section).Result()
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("INFO has no %s", field)
}

// hits returns how many reads have found their key.
func (s *server) hits(ctx context.Context) (int, error) {
	text, err := s.info(ctx, "stats", "keyspace_hits")
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(text)
}
