package faulttest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func readPage(t *testing.T, name string) string {
	page, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(page)
}

func TestPageNamesTestsThatExist(t *testing.T) {
	var sources strings.Builder
	for _, pattern := range []string{"*_test.go", "../../*_test.go", "../simtest/*_test.go"} {
		files, err := filepath.Glob(pattern)
		require.NoError(t, err)
		for _, file := range files {
			source, err := os.ReadFile(file)
			require.NoError(t, err)
			sources.Write(source)
		}
	}
	names := regexp.MustCompile(`\bTest[A-Z]\w+`).FindAllString(readPage(t, "README.md"), -1)
	require.NotEmpty(t, names)
	for _, name := range names {
		assert.True(t, strings.Contains(sources.String(), "func "+name+"("), "there is no %s", name)
	}
}
