// Package faulttest tests corral through its public API while Redis, the
// network or another instance fails. README.md is its table of contents.
package faulttest
