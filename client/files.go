package client

import (
	"context"
	"errors"
	"fmt"

	"kvd/proto/obig/obigclient"
)

// Special values for the cas argument of a write. Any other must equal the file's CAS.
const (
	// Missing lets the write go ahead only if the file does not exist.
	Missing = 0
	// Any lets the write go ahead whatever the file's CAS.
	Any = -1
)

// dirCAS is what the server gives as the CAS of a directory.
const dirCAS = -2

// File is a file as it was at some revision.
type File struct {
	Path  string
	Value []byte
	// CAS is the revision of the file's last write.
	CAS int64
}

// Info describes a file or a directory.
type Info struct {
	IsDir bool
	// CAS is 0 for a directory.
	CAS int64
	// Size is a file's length in bytes, or a directory's number of entries.
	Size int64
}

// Get reads a file. It sees every write that was acknowledged before it began,
// on any node. For a missing file the error is ErrNotFound and the CAS is Missing.
func (c *Client) Get(ctx context.Context, path string) (File, error) {
	reply, err := c.do(ctx, obigclient.Read, obigclient.Text("GET"), obigclient.Text(path))
	return decodeGet(path, reply, err)
}

// decodeGet turns the outcome of a GET request into the results of Get.
func decodeGet(path string, reply obigclient.Reply, err error) (File, error) {
	file := File{Path: path}
	if err != nil {
		return file, failed("get", path, err)
	}
	fields := reply.Fields()
	file.CAS = fields.Int()
	file.Value = fields.Bytes()
	err = fields.Err()
	if err == nil && file.CAS == Missing {
		err = ErrNotFound
	}
	return file, failed("get", path, err)
}

// Stat describes a path without reading its value, or fails with ErrNotFound.
func (c *Client) Stat(ctx context.Context, path string) (Info, error) {
	reply, err := c.do(ctx, obigclient.Read, obigclient.Text("STAT"), obigclient.Text(path))
	return decodeStat(path, reply, err)
}

// decodeStat turns the outcome of a STAT request into the results of Stat.
func decodeStat(path string, reply obigclient.Reply, err error) (Info, error) {
	var info Info
	if err != nil {
		return info, failed("stat", path, err)
	}
	fields := reply.Fields()
	info.CAS = fields.Int()
	info.Size = fields.Int()
	err = fields.Err()
	if err == nil && info.CAS == Missing {
		err = ErrNotFound
	}
	if info.CAS == dirCAS {
		info.IsDir = true
		info.CAS = 0
	}
	return info, failed("stat", path, err)
}

// Set writes a file if cas allows it, and returns the file's new CAS.
func (c *Client) Set(ctx context.Context, path string, cas int64, value []byte) (int64, error) {
	reply, err := c.do(c.forCAS(ctx, cas), obigclient.Write,
		obigclient.Text("SET"), obigclient.Text(path), obigclient.Int(cas), obigclient.Bytes(value))
	return reply.Number, failed("set", path, err)
}

// Delete removes a file if cas allows it. With Any, a missing file is no error.
func (c *Client) Delete(ctx context.Context, path string, cas int64) error {
	_, err := c.do(c.forCAS(ctx, cas), obigclient.Write,
		obigclient.Text("DEL"), obigclient.Text(path), obigclient.Int(cas))
	return failed("delete", path, err)
}

// deleteIdempotent is Delete for a file that may be deleted twice without harm. It is
// sent as a read, so that it is repeated on another node if its connection is lost.
// If the node itself reports an unknown outcome, it is tried once more.
func (c *Client) deleteIdempotent(ctx context.Context, path string, cas int64) error {
	_, err := c.do(ctx, obigclient.Read,
		obigclient.Text("DEL"), obigclient.Text(path), obigclient.Int(cas))
	if errors.Is(err, ErrOutcomeUnknown) {
		return c.Delete(ctx, path, cas)
	}
	return failed("delete", path, err)
}

// Rev returns the store's revision, which no acknowledged write has passed.
func (c *Client) Rev(ctx context.Context) (int64, error) {
	rev, err := c.readRevision(ctx)
	if err != nil {
		return 0, err
	}
	c.lastRead.Store(&rev)
	return rev.number, nil
}

// Op is one step of [Client.Txn].
type Op struct {
	verb, path string
	cas        int64
	value      []byte
}

// OpCheck requires that a file has this CAS, and changes nothing.
func OpCheck(path string, cas int64) Op {
	return Op{verb: "CHECK", path: path, cas: cas}
}

// OpSet is [Client.Set] as a step.
func OpSet(path string, cas int64, value []byte) Op {
	return Op{verb: "SET", path: path, cas: cas, value: value}
}

// OpDelete is [Client.Delete] as a step.
func OpDelete(path string, cas int64) Op {
	return Op{verb: "DEL", path: path, cas: cas}
}

// Txn carries out all of ops in order, or none. Each change takes a revision of
// its own, and Txn returns the last.
func (c *Client) Txn(ctx context.Context, ops ...Op) (int64, error) {
	if len(ops) == 0 {
		return c.Rev(ctx)
	}
	args := make([]obigclient.Arg, 0, 1+4*len(ops))
	args = append(args, obigclient.Text("TXN"))
	for _, op := range ops {
		ctx = c.forCAS(ctx, op.cas)
		args = append(args,
			obigclient.Text(op.verb), obigclient.Text(op.path), obigclient.Int(op.cas))
		if op.verb == "SET" {
			args = append(args, obigclient.Bytes(op.value))
		}
	}
	reply, err := c.do(ctx, obigclient.Write, args...)
	if err != nil {
		return 0, fmt.Errorf("transaction: %w", err)
	}
	return reply.Number, nil
}
