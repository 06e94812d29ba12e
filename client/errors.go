package client

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

var (
	// ErrUnavailable means that no node with a quorum was reached, and nothing was written.
	ErrUnavailable = kverr.ErrUnavailable
	// ErrOutcomeUnknown means that the write may have happened, or may still happen.
	// If the context ended first, the error is also the context's.
	ErrOutcomeUnknown = kverr.ErrUnknown
	// ErrNotFound means that the file, directory, keyspace or key does not exist.
	ErrNotFound = errors.New("not found")
	// ErrCASMismatch means that a file's CAS is not the one given.
	ErrCASMismatch = kverr.ErrCASMismatch
	// ErrBadPath means that a path or glob is malformed.
	ErrBadPath = kverr.ErrBadPath
	// ErrIsDir means that a file was expected and the path is a directory.
	ErrIsDir = kverr.ErrIsDir
	// ErrNotDir means that the path is a file, or lies below one.
	ErrNotDir = kverr.ErrNotDir
	// ErrDenied means that the password is wrong, the role may not do this, or
	// the file is one of the server's own.
	ErrDenied = kverr.ErrDenied
	// ErrTooLarge means that the request passes one of the server's limits.
	ErrTooLarge = kverr.ErrTooLarge
	// ErrStoreFull means that the write would pass the cluster's quota.
	ErrStoreFull = kverr.ErrFull
	// ErrCompacted means that a watch needs changes that have left the history.
	ErrCompacted = kverr.ErrCompacted
	// ErrHistoryChanged means that the cluster was restored from a backup, founded again or
	// rolled back, and that the call rests on revisions from before. Nothing was written.
	// The client still works: drop what was read, and start again.
	ErrHistoryChanged = obigclient.ErrHistoryChanged
	// ErrLapsed means that a session has ended or may have, or that a lock's file was taken away.
	ErrLapsed = errors.New("lapsed")
	// ErrClosed means that the caller has closed the client, snapshot or session, or released the lock.
	ErrClosed = errors.New("closed")
)

// failed wraps err with the operation and what it was done to. It returns nil if err is nil.
func failed(operation, subject string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %q: %w", operation, subject, err)
}
