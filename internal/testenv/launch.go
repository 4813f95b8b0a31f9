// Package testenv launches the servers that tests and benchmarks run against.
// The packages below it know particular servers, and how to disturb a network.
//
// A server that [Start] returns is listening. It ends when it is stopped or, on
// Linux, when the process that started it does.
package testenv

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	// Ports lie below the ephemeral range, so that no outgoing connection takes
	// one while its server restarts. So do Redis Cluster's buses, 10000 higher.
	firstPort = 10000
	portCount = 10000

	startTimeout = time.Minute
)

// Full says that tests are to use every topology: CORRAL_TEST_FULL is set.
var Full = os.Getenv("CORRAL_TEST_FULL") != ""

var errPortTaken = errors.New("the port is taken")

// Program returns the path of a program that t cannot do without. If it is not
// on PATH, t is skipped, or fails if CI=true.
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

// OnFreePort calls start with one port after another, for as long as it returns
// [Start]'s error for a port that is taken. It is left to the server to find that
// out, because another test binary could overtake any check made beforehand.
func OnFreePort(start func(port int) error) (err error) {
	for range 50 {
		if err = start(firstPort + rand.IntN(portCount)); !errors.Is(err, errPortTaken) {
			break
		}
	}
	return err
}

// FreePort returns a port that was free a moment ago. [OnFreePort] is safer, where a server allows it.
func FreePort() (port int, err error) {
	err = OnFreePort(func(next int) error {
		l, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(next))
		if err != nil {
			return errPortTaken
		}
		port = next
		return l.Close()
	})
	return port, err
}

// A Server says how to run a program that listens.
type Server struct {
	Cmd *exec.Cmd // Start takes over its output

	// Ready matches the output of a server that is listening. A request would
	// not show that: it could be answered by whoever else has the port.
	Ready *regexp.Regexp

	StopSignal syscall.Signal // SIGKILL if it is not set
}

// A Process is a server that has been started.
type Process struct {
	// Found is the text of Ready's last group, such as an address.
	Found string

	process    *os.Process
	stopSignal syscall.Signal
	output     *output
	exited     chan struct{}
}

// Start returns once the server is ready. Its error has the server's output.
func Start(s Server) (*Process, error) {
	p := &Process{stopSignal: cmp.Or(s.StopSignal, syscall.SIGKILL), output: newOutput(s.Ready), exited: make(chan struct{})}
	s.Cmd.Stdout, s.Cmd.Stderr = p.output, p.output
	s.Cmd.WaitDelay = time.Second // the server's own children may hold the output open
	endWithParent(s.Cmd, p.stopSignal)

	started := make(chan error)
	go func() {
		defer close(p.exited)
		runtime.LockOSThread() // to Linux the parent is this thread, so keep it
		defer runtime.UnlockOSThread()
		started <- s.Cmd.Start()
		_ = s.Cmd.Wait()
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	p.process = s.Cmd.Process

	select {
	case p.Found = <-p.output.found:
		return p, nil
	case <-p.exited:
	case <-time.After(startTimeout):
		p.Stop()
	}
	if strings.Contains(p.Output(), "already in use") {
		return nil, fmt.Errorf("%s: %w", s.Cmd, errPortTaken)
	}
	return nil, fmt.Errorf("%s did not start:\n%s", s.Cmd.Path, p.Output())
}

// StartFor starts a server that runs until t ends, and logs its output if t fails.
func StartFor(t testing.TB, s Server) (*Process, error) {
	p, err := Start(s)
	if err == nil {
		t.Cleanup(func() {
			if p.Stop(); t.Failed() {
				t.Logf("the output of %s:\n%s", s.Cmd.Path, p.Output())
			}
		})
	}
	return p, err
}

// Signal sends the process a signal.
func (p *Process) Signal(signal os.Signal) error { return p.process.Signal(signal) }

// Output returns the end of what the process has written.
func (p *Process) Output() string { return p.output.String() }

// Stop ends the process if it is running, and waits until it is gone.
func (p *Process) Stop() {
	if p.Signal(p.stopSignal) != nil { // Windows can only kill
		_ = p.process.Kill()
	}
	<-p.exited
}
