package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// interruptibly returns once read does or ctx ends. Nothing can wake a read of
// standard input, so one that is given up ends with the process.
func interruptibly[T any](ctx context.Context, read func() (T, error)) (T, error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

// readValue takes all of standard input, byte for byte.
func readValue(cmd *cobra.Command) ([]byte, error) {
	if isTerminal(cmd.InOrStdin()) {
		fmt.Fprintln(cmd.ErrOrStderr(), "Type the value, then Ctrl-D.")
	}
	value, err := interruptibly(cmd.Context(), func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(cmd.InOrStdin(), limits.Value+1))
	})
	if err == nil && len(value) > limits.Value {
		err = fmt.Errorf("%w: a value has at most %s", kverr.ErrTooLarge, formatBytes(limits.Value))
	}
	return value, err
}
