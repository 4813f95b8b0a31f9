//go:build !linux

package pgtest

import (
	"os/exec"
	"testing"
)

// confine does nothing: only on Linux is the test run as root, in containers.
func confine(*testing.T, *exec.Cmd) {}
