package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// interruptibly calls read, and returns early if ctx ends. Nothing can wake a read of
// standard input, so the goroutine of one that is given up lives until the process ends.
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
		var zero T // value still belongs to the goroutine
		return zero, ctx.Err()
	}
}

// readValue reads all of standard input, byte for byte, up to the limit of a value.
func readValue(cmd *cobra.Command) ([]byte, error) {
	if isTerminal(cmd.InOrStdin()) {
		fmt.Fprintln(cmd.ErrOrStderr(), "Type the value, then Ctrl-D.")
	}
	value, err := interruptibly(cmd.Context(), func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(cmd.InOrStdin(), limits.Value+1))
	})
	if err != nil {
		return nil, err
	}
	if len(value) > limits.Value {
		return nil, fmt.Errorf("%w: a value has at most %s",
			kverr.ErrTooLarge, formatBytes(limits.Value))
	}
	return value, nil
}
