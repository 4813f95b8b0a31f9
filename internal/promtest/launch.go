package promtest

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Program returns the path of a program, such as promtool, that t cannot do without.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed, and CI=true", name)
	} else if err != nil {
		t.Skipf("%s is not installed", name)
	}
	return path
}

// launch runs Prometheus until t ends, and returns its address once it is ready.
func launch(t testing.TB, args ...string) string {
	t.Helper()
	log := &startLog{ready: make(chan string, 1)}
	cmd := exec.Command(Program(t, "prometheus"), args...)
	cmd.Stderr = log
	dieWithParent(cmd)

	started, exited := make(chan error), make(chan struct{})
	go func() {
		defer close(exited)
		runtime.LockOSThread() // the child dies with the thread that started it
		defer runtime.UnlockOSThread()
		started <- cmd.Start()
		_ = cmd.Wait()
	}()
	require.NoError(t, <-started)
	stop := func() {
		_ = cmd.Process.Kill()
		<-exited
	}
	t.Cleanup(stop)

	select {
	case addr := <-log.ready:
		return addr
	case <-exited:
	case <-time.After(patience):
		stop()
	}
	t.Fatalf("prometheus did not start:\n%s", log.text)
	return ""
}

var listening = regexp.MustCompile(`msg="Listening on".* address=(\S+)\s`)

// A startLog learns from Prometheus's output which port it was given.
type startLog struct {
	ready chan string
	done  bool
	text  []byte
}

func (l *startLog) Write(p []byte) (int, error) {
	if !l.done {
		l.text = append(l.text, p...)
		if m := listening.FindSubmatch(l.text); m != nil && bytes.Contains(l.text, []byte("Server is ready")) {
			l.done = true
			l.ready <- string(m[1])
		}
	}
	return len(p), nil
}
