package obigclient

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
)

// Code is an error reply. It unwraps to the kverr sentinel that it stands for.
type Code int

// The codes that callers act on by number. The others are told apart by their sentinels.
const (
	CodeBadRequest  Code = 400
	CodeDenied      Code = 403
	CodeTooLarge    Code = 413
	CodeInternal    Code = 500
	CodeUnavailable Code = 503
	CodeUnknown     Code = 504
)

var meanings = map[Code]error{
	400: errors.New("unknown command, bad arguments or finished handle"),
	403: kverr.ErrDenied,
	410: kverr.ErrCompacted,
	412: kverr.ErrNoSession,
	413: fmt.Errorf("%w: the request or its reply passes one of the server's limits",
		kverr.ErrTooLarge),
	426: fmt.Errorf("%w: kvd status names the members to upgrade", kverr.ErrOldCluster),
	500: errors.New("internal server error, or a transaction whose snapshot is too old"),
	501: kverr.ErrDeadlock,
	502: kverr.ErrConflict,
	503: fmt.Errorf("%w: the node has no quorum, or is stopping", kverr.ErrUnavailable),
	504: kverr.ErrUnknown,
	507: kverr.ErrFull,
	604: kverr.ErrInvalidSnapshot,
	605: kverr.ErrCASMismatch,
	606: fmt.Errorf("%w: write /name/name, with only letters, digits, '.' and '-' in a name",
		kverr.ErrBadPath),
	620: kverr.ErrNotDir,
	621: kverr.ErrIsDir,
}

func (c Code) Error() string {
	if meaning := meanings[c]; meaning != nil {
		return meaning.Error()
	}
	return fmt.Sprintf("server error %d", int(c))
}

func (c Code) Unwrap() error { return meanings[c] }
