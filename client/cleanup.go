package client

import (
	"context"
	"fmt"
	"time"
)

// cleanupTimeout bounds the work that frees something after its caller's context has ended.
const cleanupTimeout = time.Second

// cleanUp runs free, which must be safe to repeat. It is for calls that are usually deferred,
// and so often meet a context that has ended: free then gets cleanupTimeout more.
func cleanUp(ctx context.Context, free func(context.Context) error) error {
	err := free(ctx)
	if err == nil || ctx.Err() == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	lastErr := free(ctx)
	if lastErr != nil {
		return fmt.Errorf("%w; then %w", err, lastErr)
	}
	return nil
}
