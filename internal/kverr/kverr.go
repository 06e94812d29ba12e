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
	// ErrOldCluster means that the request needs a later cluster version.
	ErrOldCluster = errors.New("cluster too old")
	// ErrDenied means that the role may not do this, or the file is the server's.
	ErrDenied = errors.New("permission denied")
	// ErrCompacted means that the revision is older than the history.
	ErrCompacted = errors.New("revision is older than the history")
	// ErrInvalidSnapshot means that the snapshot is unknown, released or too old.
	ErrInvalidSnapshot = errors.New("invalid snapshot")
)

// Refusals by the file tree. Nothing was written.
var (
	// ErrBadPath means that a path or a session's name is not well formed.
	ErrBadPath = errors.New("bad path")
	// ErrBadGlob means that a glob is not well formed.
	ErrBadGlob = errors.New("invalid glob pattern")
	// ErrCASMismatch means that the file is not at the revision that the write asked for.
	ErrCASMismatch = errors.New("cas mismatch")
	// ErrIsDir means that the path is a directory, where a file was needed.
	ErrIsDir = errors.New("is a directory")
	// ErrNotDir means that a file stands where a directory was needed.
	ErrNotDir = errors.New("not a directory")
	// ErrNoSession means that the session which was to own the file does not exist.
	ErrNoSession = errors.New("no live session")
)

// Refusals that end a table transaction. Nothing was written.
var (
	// ErrConflict means that cells which the transaction watched were written, or may have been.
	ErrConflict = errors.New("watched data changed")
	// ErrDeadlock means that the transaction was aborted to end a deadlock.
	ErrDeadlock = errors.New("deadlock")
	// ErrLocksLost means that the transaction's locks were freed before it committed.
	ErrLocksLost = errors.New("locks were lost")
)

// CheckSize returns an ErrTooLarge that names the limit if size passes it.
func CheckSize(what string, size, limit int) error {
	if size <= limit {
		return nil
	}
	return fmt.Errorf("%w: %s is %d, the limit is %d", ErrTooLarge, what, size, limit)
}
