// Package doctest checks the manual against the code.
package doctest

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var repository = os.DirFS("../..")

// files returns the text of every file with the extension, without indentation.
func files(t *testing.T, extension string) map[string]string {
	indentation := regexp.MustCompile(`(?m)^[ \t]+`)
	texts := map[string]string{}
	require.NoError(t, fs.WalkDir(repository, ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && d.Name() == ".git" {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != extension {
			return err
		}
		data, err := fs.ReadFile(repository, name)
		texts[name] = indentation.ReplaceAllString(strings.ReplaceAll(string(data), "\r", ""), "")
		return err
	}))
	return texts
}

// each calls check with the first group of every match in the manual.
func each(t *testing.T, pattern string, check func(page, match string)) {
	matches := 0
	for page, text := range files(t, ".md") {
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			matches++
			check(page, m[1])
		}
	}
	require.NotZero(t, matches)
}

func source(t *testing.T) string {
	var all strings.Builder
	for _, text := range files(t, ".go") {
		all.WriteString("\n" + text)
	}
	return all.String()
}

func TestSnippetsComeFromCode(t *testing.T) {
	code := source(t)
	each(t, "(?s)```go(\n.*?\n)```", func(page, snippet string) {
		if !strings.Contains(code, snippet) {
			t.Errorf("%s: no Go file has these lines:%s", page, snippet)
		}
	})
}

func TestNamedFunctionsExist(t *testing.T) {
	code := source(t)
	each(t, "`((?:Test|With|Fuzz)[A-Z]\\w+)", func(page, name string) {
		if !strings.Contains(code, "\nfunc "+name+"(") && !strings.Contains(code, "\nfunc "+name+"[") {
			t.Errorf("%s: there is no %s", page, name)
		}
	})
}

var (
	codeBlock   = regexp.MustCompile("(?ms)^```.*?^```")
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names that GitHub gives a page's headings.
func anchors(text string) (names []string) {
	for _, m := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(text, ""), -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return names
}

func TestAnchors(t *testing.T) {
	page := "# The `corral` command\n```sh\n# a comment\n```\n### Redis's \"built-in\" net/http\n"
	assert.Equal(t, []string{"the-corral-command", "rediss-built-in-nethttp"}, anchors(page))
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages := files(t, ".md")
	each(t, `\]\(([^): ]+)\)`, func(page, link string) {
		file, anchor, hasAnchor := strings.Cut(link, "#")
		target := page
		if file != "" {
			target = path.Join(path.Dir(page), file)
		}
		_, err := fs.Stat(repository, target)
		if assert.NoError(t, err, page) && hasAnchor && !slices.Contains(anchors(pages[target]), anchor) {
			t.Errorf("%s: %s has no heading #%s", page, target, anchor)
		}
	})
}
