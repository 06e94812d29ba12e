package raftfsm

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/raftfsm/peer"
)

const (
	chunkBytes = 256 << 10
	// chunkTime bounds each chunk of a snapshot. The whole may take any time.
	chunkTime = 10 * time.Second
	// installRate is the fewest bytes a second that a follower is expected to sync and verify.
	installRate = 8 << 20
)

func isHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.PrevLogEntry == 0 && req.PrevLogTerm == 0 && len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

// exchangeAppend sends a frame for the request, then one for each entry.
func exchangeAppend(c *peer.Conn, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	buf := codec.AppendUints(make([]byte, 0, 96), req.Term, req.PrevLogEntry, req.PrevLogTerm, req.LeaderCommitIndex, uint64(len(req.Entries)))
	c.Queue(kindAppend, buf, req.Addr)
	for _, e := range req.Entries {
		c.Queue(kindEntry, codec.AppendUints(buf[:0], e.Term, uint64(e.Type)), e.Data)
	}
	if err := c.Flush(); err != nil {
		return err
	}
	_, payload, err := c.Receive()
	if err != nil {
		return err
	}
	in := codec.NewReader(payload)
	*resp = raft.AppendEntriesResponse{Term: in.Uint(), LastLog: in.Uint(), Success: in.Bool(), NoRetryBackoff: in.Bool()}
	return in.Err()
}

func receiveAppend(c *peer.Conn, payload []byte) (*raft.AppendEntriesRequest, error) {
	in := codec.NewReader(payload)
	req := &raft.AppendEntriesRequest{Term: in.Uint(), PrevLogEntry: in.Uint(), PrevLogTerm: in.Uint(), LeaderCommitIndex: in.Uint()}
	count := in.Uint()
	req.RPCHeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(c.From), Addr: in.Rest()}
	for i := uint64(1); i <= count && in.Err() == nil; i++ {
		_, payload, err := c.Receive()
		if err != nil {
			return nil, err
		}
		in = codec.NewReader(payload)
		req.Entries = append(req.Entries, &raft.Log{Index: req.PrevLogEntry + i, Term: in.Uint(), Type: raft.LogType(in.Uint()), Data: in.Rest()})
	}
	return req, in.Err()
}

func sendAppendResponse(c *peer.Conn, resp *raft.AppendEntriesResponse) error {
	buf := codec.AppendUints(make([]byte, 0, 24), resp.Term, resp.LastLog)
	return c.Send(kindAppend, codec.AppendBool(codec.AppendBool(buf, resp.Success), resp.NoRetryBackoff))
}

// sendSnapshot sends the request, the file in checksummed chunks, and an empty chunk.
func sendSnapshot(c *peer.Conn, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, file io.Reader) error {
	c.Allow(chunkTime)
	if err := c.SendJSON(kindInstall, req); err != nil {
		return err
	}
	buf := make([]byte, chunkBytes, chunkBytes+codec.ChecksumSize)
	for size := -1; size != 0; {
		var err error
		if size, err = file.Read(buf); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		c.Allow(chunkTime)
		if err := c.Send(kindChunk, codec.Seal(buf[:size], 0)); err != nil {
			return err
		}
	}
	c.Allow(chunkTime + time.Duration(req.Size/installRate)*time.Second)
	var answer reply
	if err := c.ReceiveJSON(&answer); err != nil {
		return err
	}
	return answer.into(resp)
}

// chunkReader reads what sendSnapshot sends. Raft's main goroutine waits on it,
// so a leader that goes silent must not hold it for long.
type chunkReader struct {
	conn *peer.Conn
	rest []byte
	err  error
}

func (r *chunkReader) Read(into []byte) (int, error) {
	if len(r.rest) == 0 && r.err == nil {
		r.conn.Allow(chunkTime / 3)
		r.rest, r.err = r.next()
		r.conn.Allow(0)
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(into, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func (r *chunkReader) next() ([]byte, error) {
	_, sealed, err := r.conn.Receive()
	if err != nil {
		return nil, errors.Join(io.ErrUnexpectedEOF, err)
	}
	data, ok := codec.Unseal(sealed)
	switch {
	case !ok:
		return nil, errors.New("bad checksum in a snapshot")
	case len(data) == 0:
		return nil, io.EOF
	}
	return data, nil
}
