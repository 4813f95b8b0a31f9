package main

import (
	"os/exec"
	"syscall"
)

// dieWithParent leaves no server behind a benchmark that is killed or panics.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
