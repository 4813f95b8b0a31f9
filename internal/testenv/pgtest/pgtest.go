// Package pgtest starts PostgreSQL servers on loopback, which end with their test.
package pgtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/testenv"
)

// Start returns the address of a new server.
func Start(t *testing.T) string {
	return start(t, "initdb", "--no-sync", "--no-locale", "--encoding=UTF8", "--auth=trust", "--username=test")
}

// StartStandby returns the address of a new standby of the server at primary.
func StartStandby(t *testing.T, primary string) string {
	return start(t, "pg_basebackup", "--no-sync", "--checkpoint=fast", "--write-recovery-conf", "--dbname="+URL(primary))
}

// URL returns the connection string for an address.
func URL(addr string) string { return "postgres://test@" + addr + "/postgres?sslmode=disable" }

// start starts a server on the data directory that program makes.
func start(t *testing.T, program string, args ...string) (addr string) {
	bin := programs(t)
	dir, err := os.MkdirTemp("", "pgtest") // not t.TempDir, whose parent no other user may enter
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), append(args, "-D", dir)...)
		cmd.Dir = dir
		confine(t, cmd)
		return cmd
	}
	out, err := command(program, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)

	require.NoError(t, testenv.OnFreePort(func(port int) error {
		addr = fmt.Sprintf("127.0.0.1:%d", port)
		_, err := testenv.StartFor(t, testenv.Server{
			Cmd:        command("postgres", "-h", "127.0.0.1", "-p", strconv.Itoa(port), "-k", "", "-F", "-c", "shared_preload_libraries=pg_stat_statements"),
			Ready:      regexp.MustCompile(`ready to accept (?:read.only )?connections`),
			StopSignal: syscall.SIGQUIT, // unlike SIGKILL, it frees the shared memory
		})
		return err
	}))
	return addr
}

// programs returns the directory of PostgreSQL's programs, which Debian keeps off PATH.
func programs(t *testing.T) string {
	if paths, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(paths) > 0 {
		return filepath.Dir(paths[len(paths)-1])
	}
	return filepath.Dir(testenv.Program(t, "initdb"))
}
