package cli

import (
	"context"
	"errors"
	"fmt"

	"kvd/client"
	"kvd/internal/kverr"
)

// Exit codes. Scripts depend on them.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitNotFound    = 3
	exitConflict    = 4
	exitUnavailable = 5
	exitUnknown     = 6
	exitDenied      = 7
	exitLockLost    = 8
	exitInterrupted = 130
)

// The codes that shells use for a command that they cannot run. Only kvd lock has them.
const (
	exitCannotRun = 126
	exitNoCommand = 127
)

const exitCodeHelp = `Exit codes:
  0  success             3  not found                     6  a write's outcome is unknown
  1  any other failure   4  cas mismatch, or lock busy    7  permission denied
  2  bad command line    5  unavailable, nothing written  8  lock lost`

// exitError gives err its exit code. With a nil err nothing is printed.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit code %d", e.code)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }

// usagef reports a command line that cannot be right.
func usagef(format string, args ...any) error {
	return &exitError{code: exitUsage, err: fmt.Errorf(format, args...)}
}

// exitCode chooses the exit code for a failure. An error can match several cases, so
// their order matters: a write that was interrupted or timed out must be reported as
// of unknown outcome.
func exitCode(err error) int {
	var exit *exitError
	switch {
	case errors.As(err, &exit):
		return exit.code
	case errors.Is(err, kverr.ErrUnknown):
		return exitUnknown
	case errors.Is(err, context.Canceled):
		return exitInterrupted
	case errors.Is(err, kverr.ErrCASMismatch),
		errors.Is(err, kverr.ErrConflict),
		errors.Is(err, kverr.ErrDeadlock):
		return exitConflict
	case errors.Is(err, kverr.ErrUnavailable), errors.Is(err, context.DeadlineExceeded):
		return exitUnavailable
	case errors.Is(err, kverr.ErrDenied):
		return exitDenied
	case errors.Is(err, client.ErrNotFound):
		return exitNotFound
	case errors.Is(err, client.ErrLapsed):
		return exitLockLost
	case errors.Is(err, kverr.ErrBadPath):
		return exitUsage
	}
	return exitFailure
}
