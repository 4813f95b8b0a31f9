package store

import (
	"errors"

	"github.com/corralcache/corral/internal/transport"
)

// The errors that a Store itself gives.
var (
	ErrRevoked   = errors.New("the key was deleted or overwritten meanwhile")
	ErrPending   = errors.New("a failed write of the key is waiting to be undone")
	ErrNoScripts = errors.New("scripts are off")
	ErrTimeout   = transport.ErrTimeout
	ErrOpen      = transport.ErrOutage

	errClosed = transport.ErrClosed
)

// Feature is something that an ACL or a proxy may refuse.
type Feature = transport.Feature

// The features that corral can do without.
const (
	Scripts     = transport.Scripts
	Clock       = transport.Clock
	Publishing  = transport.Publishing
	Subscribing = transport.Subscribing
)

// WrongType reports whether err says that the key is not a string.
func WrongType(err error) bool { return transport.WrongType(err) }
