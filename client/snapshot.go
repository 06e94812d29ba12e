package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync/atomic"

	"kvd/proto/obig/obigclient"
)

// Snapshot is the file tree at one revision, for up to an hour, or less if very
// much is overwritten meanwhile. It lives on one node: if that is lost, its
// methods fail with ErrUnavailable. It is safe for concurrent use, and must be closed.
type Snapshot struct {
	client  *Client
	link    *link // borrowed until Close
	id, rev int64
	closed  atomic.Bool
}

// Snapshot pins the present state. To mirror a subtree, walk a snapshot and then
// watch from its revision plus one.
func (c *Client) Snapshot(ctx context.Context) (*Snapshot, error) {
	s, err := c.snapshot(ctx)
	if err != nil {
		return nil, err
	}
	c.lastRead.Store(&revision{number: s.rev, history: s.link.History()})
	return s, nil
}

// snapshot is Snapshot for a caller that keeps the revision to itself.
func (c *Client) snapshot(ctx context.Context) (*Snapshot, error) {
	s := &Snapshot{client: c}
	var err error
	s.link, err = c.borrow(ctx, func(l *link) error {
		reply, err := l.Do(ctx, obigclient.Read, obigclient.Text("SNAP"))
		if err != nil {
			return err
		}
		fields := reply.Fields()
		s.rev = fields.Int()
		s.id = fields.Int()
		return fields.Err()
	})
	if err != nil {
		return nil, fmt.Errorf("take a snapshot: %w", err)
	}
	return s, nil
}

// Rev is the revision that the snapshot shows.
func (s *Snapshot) Rev() int64 { return s.rev }

// Close releases the snapshot.
func (s *Snapshot) Close() error {
	wasClosed := s.closed.Swap(true)
	if wasClosed {
		return nil
	}
	s.link.Post(obigclient.Text("DELSNAP"), obigclient.Int(s.id))
	s.client.giveBack(s.link)
	return nil
}

// Get is [Client.Get] at the snapshot's revision.
func (s *Snapshot) Get(ctx context.Context, path string) (File, error) {
	reply, err := s.do(ctx, "GET", path)
	return decodeGet(path, reply, err)
}

// Stat is [Client.Stat] at the snapshot's revision.
func (s *Snapshot) Stat(ctx context.Context, path string) (Info, error) {
	reply, err := s.do(ctx, "STAT", path)
	return decodeStat(path, reply, err)
}

// do sends a read of the snapshot. It cannot fail over: only this link knows s.id.
func (s *Snapshot) do(ctx context.Context, command, path string) (obigclient.Reply, error) {
	if s.closed.Load() {
		return obigclient.Reply{}, ErrClosed
	}
	return s.link.Do(ctx, obigclient.Read,
		obigclient.Text(command), obigclient.Text(path), obigclient.Int(s.id))
}

// each calls yield with every item of a listing, until that returns false.
func (s *Snapshot) each(
	ctx context.Context, command, path string, yield func(obigclient.Fields) bool,
) error {
	if s.closed.Load() {
		return ErrClosed
	}
	stream := s.link.Open(obigclient.Pause,
		obigclient.Text(command), obigclient.Text(path), obigclient.Int(s.id))
	defer stream.Close()
	for {
		reply, err := stream.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if !yield(reply.Fields()) {
			return nil
		}
	}
}

// List returns the names in a directory, in byte order.
func (s *Snapshot) List(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := s.each(ctx, "GETDIR", dir, func(fields obigclient.Fields) bool {
		names = append(names, fields.Text())
		return true
	})
	if errors.Is(err, ErrNotDir) {
		// The server gives the same error for a file and for a path that is missing.
		if _, statErr := s.Stat(ctx, dir); errors.Is(statErr, ErrNotFound) {
			err = ErrNotFound
		}
	}
	if err != nil {
		return nil, failed("list", dir, err)
	}
	return names, nil
}

// Walk yields the files that match a glob, depth first. In a glob, ? is one
// character of a name, * is any run of them, and ** also crosses slashes. An
// error is the last thing yielded.
//
// Files are fetched as fast as the loop takes them. While other reads of the same
// snapshot are in flight, they are buffered instead.
func (s *Snapshot) Walk(ctx context.Context, glob string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		var malformed error
		err := s.each(ctx, "WALK", glob, func(fields obigclient.Fields) bool {
			var file File
			file.Path = fields.Text()
			file.CAS = fields.Int()
			file.Value = fields.Bytes()
			malformed = fields.Err()
			if malformed != nil {
				return false
			}
			return yield(file, nil)
		})
		if err := errors.Join(err, malformed); err != nil {
			yield(File{}, failed("walk", glob, err))
		}
	}
}

// List is [Snapshot.List] of the present state.
func (c *Client) List(ctx context.Context, dir string) ([]string, error) {
	s, err := c.snapshot(ctx)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	return s.List(ctx, dir)
}

// Walk is [Snapshot.Walk] of the state when the loop starts.
func (c *Client) Walk(ctx context.Context, glob string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		s, err := c.snapshot(ctx)
		if err != nil {
			yield(File{}, err)
			return
		}
		defer s.Close()
		s.Walk(ctx, glob)(yield)
	}
}
