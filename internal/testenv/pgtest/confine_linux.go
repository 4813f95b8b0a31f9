package pgtest

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

const nobody = 65534

// confine keeps cmd from running as root, which PostgreSQL refuses to do.
func confine(t *testing.T, cmd *exec.Cmd) {
	if os.Geteuid() == 0 {
		require.NoError(t, os.Chown(cmd.Dir, nobody, nobody))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
}
