// Package promtest starts a real Prometheus for tests.
//
// A test is skipped when a program that it needs is not on PATH, unless
// CI=true, where it fails.
package promtest

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/prometheus/client_golang/api"
	v1 "github.com/prometheus/client_golang/api/prometheus/v1"
	"github.com/prometheus/common/model"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/promquery"
	"github.com/corralcache/corral/internal/testenv"
)

const (
	// A scrape may take no longer than the interval, so a shorter one would
	// fail them all on a busy machine.
	config = `
global: {scrape_interval: 250ms}
scrape_configs:
  - {job_name: test, static_configs: [{targets: %[1]s}]}
  - {job_name: labelled, static_configs: [{targets: %[1]s, labels: {group: production}}]}
`
	patience = time.Minute
)

var listening = regexp.MustCompile(`msg="Listening on".* address=(\S+)\s`)

// Server is a running Prometheus.
type Server struct {
	URL string // such as http://127.0.0.1:40123
	API v1.API
}

// Start starts Prometheus on loopback, until t ends. It scrapes /metrics of each
// target, a loopback host:port, four times a second as the job "test", and again
// as the job "labelled", whose targets have the label group="production".
//
// Start returns once all have been scraped, which takes over five seconds:
// Prometheus hands out new targets no sooner.
func Start(t testing.TB, targets ...string) *Server {
	t.Helper()
	for _, target := range targets {
		require.NoError(t, checkLoopback(target))
	}
	list, err := json.Marshal(targets)
	require.NoError(t, err)
	dir := t.TempDir()
	file := filepath.Join(dir, "prometheus.yml")
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, config, list), 0o600))

	cmd := exec.Command(testenv.Program(t, "prometheus"),
		"--config.file="+file, "--storage.tsdb.path="+dir, "--web.listen-address=127.0.0.1:0")
	process, err := testenv.StartFor(t, testenv.Server{Cmd: cmd, Ready: listening})
	require.NoError(t, err)
	s := &Server{URL: "http://" + process.Found}
	client, err := api.NewClient(api.Config{Address: s.URL, RoundTripper: &http.Transport{DisableKeepAlives: true}})
	require.NoError(t, err)
	s.API = v1.NewAPI(client)
	require.Eventually(t, func() bool { // it listens before its storage is open
		_, err := s.Query(t.Context(), "up")
		return err == nil
	}, patience, 10*time.Millisecond)
	s.Await(t, fmt.Sprintf("(sum(up) or vector(0)) == %d", 2*len(targets)))
	return s
}

func checkLoopback(target string) error {
	host, _, err := net.SplitHostPort(target)
	if err != nil || !net.ParseIP(host).IsLoopback() {
		return fmt.Errorf("promtest: the target %q is not a loopback address and port", target)
	}
	return nil
}

// Query returns the present value of expr, which must be an instant vector.
func (s *Server) Query(ctx context.Context, expr string) (model.Vector, error) {
	value, _, err := promquery.Now(ctx, s.API, expr)
	if err != nil {
		return nil, fmt.Errorf("promtest: %s: %w", expr, err)
	}
	vector, ok := value.(model.Vector)
	if !ok {
		return nil, fmt.Errorf("promtest: %s is a %s, not a vector", expr, value.Type())
	}
	return vector, nil
}

// Await returns the value of expr once it has any series, as a comparison does when it holds.
func (s *Server) Await(t testing.TB, expr string) model.Vector {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		vector, err := s.Query(t.Context(), expr)
		require.NoError(t, err)
		if len(vector) > 0 {
			return vector
		}
		require.False(t, time.Now().After(deadline), "promtest: %s stayed empty", expr)
	}
}
