// Size prints how many tokens of this module a program compiles by importing package
// corral, and fails if that is over a ceiling. Run it in the repository's root.
//
// Comments and line breaks are not tokens, so cutting them does not help. A long string, such
// as a script, and an embedded file count as one token for every five bytes.
package main

import (
	"flag"
	"fmt"
	"go/scanner"
	"go/token"
	"log"
	"math"
	"os"
	"os/exec"
	"strings"
)

const (
	longString    = 200
	bytesPerToken = 5

	// For go list: the path of each file that one of this module's packages compiles.
	ownFiles = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}
{{end}}{{range .EmbedFiles}}{{$.Dir}}/{{.}}
{{end}}{{end}}`
)

func main() {
	most := flag.Int("most", math.MaxInt, "the ceiling, in `tokens`")
	flag.Parse()
	log.SetFlags(0)

	paths, err := exec.Command("go", "list", "-deps", "-f", ownFiles, ".").Output()
	if err != nil {
		log.Fatal("go list: ", err)
	}
	total := 0
	for line := range strings.Lines(string(paths)) {
		path := strings.TrimSpace(line)
		text, err := os.ReadFile(path)
		if err != nil {
			log.Fatal(err)
		}
		total += tokensOf(path, text)
	}
	fmt.Println(total, "tokens")
	if total > *most {
		log.Fatalf("that is over the ceiling of %d", *most)
	}
}

func tokensOf(path string, text []byte) (n int) {
	if !strings.HasSuffix(path, ".go") {
		return len(text) / bytesPerToken
	}
	var s scanner.Scanner
	s.Init(token.NewFileSet().AddFile(path, -1, len(text)), text, nil, 0)
	for _, kind, literal := s.Scan(); kind != token.EOF; _, kind, literal = s.Scan() {
		if kind == token.STRING && len(literal) > longString {
			n += len(literal) / bytesPerToken
		} else if kind != token.SEMICOLON {
			n++
		}
	}
	return n
}
