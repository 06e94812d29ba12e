package obigclient

import (
	"context"
	"errors"
	"fmt"

	"kvd/internal/kverr"
)

// OpenKeyspace returns a new handle, or 0 if the keyspace is missing and create is false.
func (c *Conn) OpenKeyspace(ctx context.Context, name string, create bool) (int64, error) {
	reply, err := c.Do(ctx, Read, Text("KSGET"), Text(name))
	if fields := reply.Fields(); fields.More() {
		return fields.Int(), nil
	}
	if err != nil || !create {
		return 0, err
	}
	reply, err = c.Do(ctx, Read, Text("KSREGISTER"), Text(name))
	if errors.Is(err, kverr.ErrUnknown) {
		// Creating a keyspace twice does no harm.
		err = fmt.Errorf("%w: %s did not confirm the keyspace", kverr.ErrUnavailable, c.addr)
	}
	return reply.Number, err
}
