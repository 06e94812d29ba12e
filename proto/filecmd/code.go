package filecmd

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
)

// ErrBadRequest is an unknown command, or one with the wrong arguments.
var ErrBadRequest = errors.New("bad request")

var errIDInUse = errors.New("an outstanding request has that id")

// Unknown returns the error for a name that is no command's.
func Unknown(name []byte) error {
	return fmt.Errorf("%w: there is no command %.32q", ErrBadRequest, name)
}

// codes gives each error its number. The first match counts. A number from 600 up
// is 600 plus doozer's code for the same error.
var codes = []struct {
	err  error
	code int
}{
	{ErrBadRequest, 400},
	{kverr.ErrDenied, 403},
	{kverr.ErrCompacted, 410},
	{kverr.ErrNoSession, 412},
	{kverr.ErrTooLarge, 413},
	{kverr.ErrOldCluster, 426},
	{kverr.ErrUnavailable, 503},
	{kverr.ErrUnknown, 504},
	{kverr.ErrFull, 507},
	{errIDInUse, 601},
	{kverr.ErrInvalidSnapshot, 604},
	{kverr.ErrCASMismatch, 605},
	{kverr.ErrBadPath, 606},
	{kverr.ErrBadGlob, 606},
	{kverr.ErrNotDir, 620},
	{kverr.ErrIsDir, 621},
}

// Code returns the number by which every framing reports err.
func Code(err error) int {
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return c.code
		}
	}
	return 500
}
