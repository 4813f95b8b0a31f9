package redistest

import (
	"bytes"
	"fmt"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"go.uber.org/goleak"

	"github.com/corralcache/corral/internal/testenv"
)

// A shared server is started by the first test that needs it and stopped by Main.
type shared struct {
	name  string
	build func(*builder) error

	once    sync.Once
	builder *builder
	err     error
}

var (
	inMain bool

	topologies = []*shared{
		{name: "resp2", build: func(b *builder) error {
			b.options.Protocol, b.options.DB = 2, 3
			return b.standalone()
		}},
		{name: "resp3", build: func(b *builder) error { return b.standalone() }},
		{name: "cluster", build: (*builder).cluster},
		// A busy machine must not cause a failover under unsuspecting tests.
		{name: "sentinel", build: func(b *builder) error { return b.sentinel(time.Minute) }},
		{name: "ring", build: (*builder).ring},
	}
)

// Each runs test as sequential subtests: "miniredis" and "resp3", and if [testenv.Full],
// "resp2" (on DB 3), "cluster", "sentinel" and "ring" too. All but the first are shared by
// the whole test binary and never flushed, so a test must use keys of its own,
// new ones on every run. The package's TestMain must call Main.
func Each(t *testing.T, test func(t *testing.T, s *Server)) {
	t.Helper()
	if !inMain {
		t.Fatal("redistest: Each needs a TestMain that calls Main")
	}
	t.Run("miniredis", func(t *testing.T) { test(t, Mini(t)) })
	for _, s := range topologies {
		if testenv.Full || s.name == "resp3" {
			t.Run(s.name, func(t *testing.T) { test(t, s.get(t)) })
		}
	}
}

// Main runs the tests with go-redis's logger silenced, stops the shared
// servers, checks for leaked goroutines and returns the exit code.
func Main(m *testing.M) int {
	logging.Disable()
	inMain = true
	code := m.Run()
	for _, s := range topologies {
		if s.builder != nil {
			s.builder.stop()
			_ = os.RemoveAll(s.builder.dir)
		}
	}
	awaitRedials()
	if err := goleak.Find(); code == 0 && err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return code
}

func (s *shared) get(t *testing.T) *Server {
	t.Helper()
	testenv.Program(t, "redis-server")
	s.once.Do(func() {
		var dir string
		if dir, s.err = os.MkdirTemp("", "redistest"); s.err == nil {
			s.builder = &builder{Server: &Server{Name: s.name}, dir: dir}
			s.builder.options.TLSConfig = TLSConfig(AllTLS)
			s.err = s.build(s.builder)
		}
	})
	if s.err != nil {
		t.Fatalf("redistest: start %s: %v", s.name, s.err)
	}
	return s.builder.Server
}

// awaitRedials outwaits go-redis's redial loops, which sleep for up to a second
// after their client is closed: longer than goleak waits.
func awaitRedials() {
	buf := make([]byte, 1<<20)
	for range 100 {
		if !bytes.Contains(buf[:runtime.Stack(buf, true)], []byte("pool.(*ConnPool).")) {
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
}
