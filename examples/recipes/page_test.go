package recipes

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestThePagesShowThisCode(t *testing.T) {
	read := func(name string) string {
		data, err := os.ReadFile(name)
		require.NoError(t, err)
		return strings.ReplaceAll(string(data), "\r", "")
	}
	names, err := filepath.Glob("*.go")
	require.NoError(t, err)
	var files []string
	for _, name := range names {
		if !strings.HasSuffix(name, "_test.go") {
			files = append(files, read(name))
		}
	}
	blocks := regexp.MustCompile("(?s)```go(\n.*?\n)```").FindAllStringSubmatch(read("../../docs/recipes.md")+read("../../docs/migrating.md")+read("../../docs/tags.md"), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		found := slices.ContainsFunc(files, func(file string) bool { return strings.Contains(file, block[1]) })
		assert.True(t, found, "no file has these lines:%s", block[1])
	}
}
