package doozertest

import (
	"context"

	"kvd/proto/doozer/streampb"
)

// Clobber is the cas that any file matches.
const Clobber = -1

// Get returns a file's value and its cas, which is 0 if the file is missing.
func (c *Client) Get(ctx context.Context, path string) (value string, cas int64, err error) {
	response, err := c.Send(streampb.Request_GET, &streampb.Request{Path: &path}).Next(ctx)
	return string(response.GetValue()), response.GetCas(), err
}

// Set writes a file and returns its new cas.
func (c *Client) Set(ctx context.Context, path string, cas int64, value string) (int64, error) {
	request := &streampb.Request{Path: &path, Cas: &cas, Value: []byte(value)}
	response, err := c.Send(streampb.Request_SET, request).Next(ctx)
	return response.GetCas(), err
}

// Del deletes a file.
func (c *Client) Del(ctx context.Context, path string, cas int64) error {
	_, err := c.Send(streampb.Request_DEL, &streampb.Request{Path: &path, Cas: &cas}).Next(ctx)
	return err
}

// Watch streams changes from a revision on, or from now if that is 0.
func (c *Client) Watch(glob string, from int64) *Call {
	return c.Send(streampb.Request_WATCH, &streampb.Request{Path: &glob, Cas: &from})
}

// Checkin starts or renews a session. The server holds the response back until the
// next check-in is due.
func (c *Client) Checkin(session string, cas int64) *Call {
	return c.Send(streampb.Request_CHECKIN, &streampb.Request{Path: &session, Cas: &cas})
}
