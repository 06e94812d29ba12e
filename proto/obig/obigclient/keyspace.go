package obigclient

import (
	"context"
	"errors"
	"fmt"

	"kvd/internal/kverr"
)

// OpenKeyspace returns a new handle of the keyspace, valid on this connection. It
// returns 0 if the keyspace is missing and create is false.
func (c *Conn) OpenKeyspace(ctx context.Context, name string, create bool) (int64, error) {
	reply, err := c.Do(ctx, Read, Text("KSGET"), Text(name))
	if err != nil {
		return 0, err
	}
	fields := reply.Fields()
	if fields.More() {
		return fields.Int(), nil
	}
	if !create {
		return 0, nil
	}
	// Creating a keyspace twice does no harm, so the request is always safe to retry.
	reply, err = c.Do(ctx, Read, Text("KSREGISTER"), Text(name))
	if errors.Is(err, kverr.ErrUnknown) {
		err = fmt.Errorf("%w: %s did not confirm the keyspace", kverr.ErrUnavailable, c.addr)
	}
	return reply.Number, err
}
