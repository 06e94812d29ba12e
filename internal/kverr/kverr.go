// Package kverr names the ways a request can fail. Every layer returns these,
// wrapped or bare, and each front-end maps them to its own codes with errors.Is.
package kverr

import (
	"errors"
	"fmt"
)

// Failures of any request. Doozer sends their text as the detail of OTHER, so
// a wrapper must keep it at the start of its message.
var (
	// ErrUnavailable means that no quorum answered and nothing was written.
	ErrUnavailable = errors.New("unavailable")
	// ErrUnknown means that the write may have happened, or may still happen.
	ErrUnknown = errors.New("outcome unknown")
	// ErrFull means that the write would take live data past the quota.
	ErrFull = errors.New("store full")
	// ErrTooLarge means that the request passes a limit.
	ErrTooLarge = errors.New("too large")
	// ErrDenied means that the role may not do this, or the file is the server's.
	ErrDenied = errors.New("permission denied")
	// ErrCompacted means that the revision is older than the history.
	ErrCompacted = errors.New("revision is older than the history")
	// ErrInvalidSnapshot means that the snapshot is unknown, released or too old.
	ErrInvalidSnapshot = errors.New("invalid snapshot")
)

// Refusals by the file tree. Nothing was written.
var (
	ErrBadPath     = errors.New("bad path")
	ErrBadGlob     = errors.New("invalid glob pattern")
	ErrCASMismatch = errors.New("cas mismatch")
	ErrIsDir       = errors.New("is a directory")
	ErrNotDir      = errors.New("not a directory")
	ErrNoSession   = errors.New("no live session")
)

// Refusals that end a table transaction. Nothing was written.
var (
	ErrConflict  = errors.New("watched data changed")
	ErrDeadlock  = errors.New("deadlock")
	ErrLocksLost = errors.New("locks were lost")
)

// CheckSize returns an ErrTooLarge that names the limit if size passes it.
func CheckSize(what string, size, limit int) error {
	if size <= limit {
		return nil
	}
	return fmt.Errorf("%w: %s is %d, the limit is %d", ErrTooLarge, what, size, limit)
}
