package raftfsm

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/raftfsm/peer"
)

const (
	// longBytes is the size from which writing an append may block for long.
	longBytes = 64 << 10
	// chunkBytes is the most that one frame carries of a snapshot.
	chunkBytes = 256 << 10
	// chunkSendTime bounds a pause in the sending of a snapshot, which may take any time.
	chunkSendTime = 10 * time.Second
	// chunkReceiveTime bounds such a pause for the receiver. It is shorter, because the
	// follower's raft can do nothing else while it waits.
	chunkReceiveTime = chunkSendTime / 3
	// installRate is the fewest bytes a second that a follower is expected to sync and verify.
	installRate = 8 << 20
)

func isHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.PrevLogEntry == 0 && req.PrevLogTerm == 0 &&
		len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

// lastIndexOf returns the index up to which a follower that accepts req matches the leader.
func lastIndexOf(req *raft.AppendEntriesRequest) uint64 {
	return req.PrevLogEntry + uint64(len(req.Entries))
}

// exchangeAppend sends an append and reads the response.
func exchangeAppend(
	c *peer.Conn, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	if sizeOf(req.Entries) > longBytes {
		return c.SendLong(
			func() error { return sendAppendRequest(c, req) },
			func() error { return receiveAppendResponse(c, resp) })
	}
	if err := sendAppendRequest(c, req); err != nil {
		return err
	}
	return receiveAppendResponse(c, resp)
}

func sizeOf(entries []*raft.Log) int {
	size := 0
	for _, e := range entries {
		size += len(e.Data)
	}
	return size
}

// sendAppendRequest sends a frame for the request, then one for each entry. The
// leader's id and the entries' indexes are not sent, as the receiver knows them.
func sendAppendRequest(c *peer.Conn, req *raft.AppendEntriesRequest) error {
	buf := make([]byte, 0, 96)
	buf = codec.AppendUints(buf, req.Term, req.PrevLogEntry, req.PrevLogTerm, req.LeaderCommitIndex)
	buf = codec.AppendUints(buf, uint64(len(req.Entries)))
	c.Queue(kindAppend, buf, req.Addr)
	for _, e := range req.Entries {
		buf = codec.AppendUints(buf[:0], e.Term, uint64(e.Type))
		c.Queue(kindEntry, buf, e.Data)
	}
	return c.Flush()
}

// receiveAppend decodes the request whose first frame held payload, and reads its
// entries. While those take long, it calls arriving with a heartbeat of their sender.
func receiveAppend(
	c *peer.Conn, payload []byte, arriving func(heartbeat *raft.AppendEntriesRequest),
) (*raft.AppendEntriesRequest, error) {
	in := codec.NewReader(payload)
	req := &raft.AppendEntriesRequest{
		Term:              in.Uint(),
		PrevLogEntry:      in.Uint(),
		PrevLogTerm:       in.Uint(),
		LeaderCommitIndex: in.Uint(),
	}
	count := in.Uint()
	req.RPCHeader = raft.RPCHeader{
		ProtocolVersion: raft.ProtocolVersionMax,
		ID:              []byte(c.From),
		Addr:            in.Rest(),
	}
	if err := in.Err(); err != nil {
		return nil, err
	}
	c.OnArriving = func() {
		arriving(&raft.AppendEntriesRequest{RPCHeader: req.RPCHeader, Term: req.Term})
	}
	defer func() { c.OnArriving = nil }()
	for i := range count {
		entry, err := receiveEntry(c, req.PrevLogEntry+1+i)
		if err != nil {
			return nil, err
		}
		req.Entries = append(req.Entries, entry)
	}
	return req, nil
}

func receiveEntry(c *peer.Conn, index uint64) (*raft.Log, error) {
	_, payload, err := c.Receive()
	if err != nil {
		return nil, err
	}
	in := codec.NewReader(payload)
	entry := &raft.Log{
		Index: index,
		Term:  in.Uint(),
		Type:  raft.LogType(in.Uint()),
		Data:  in.Rest(),
	}
	if err := in.Err(); err != nil {
		return nil, err
	}
	// The log's own checksum is made here, and would preserve what the link has damaged.
	if entry.Type == raft.LogCommand {
		if _, intact := codec.Unseal(entry.Data); !intact {
			return nil, fmt.Errorf("bad checksum in log entry %d", index)
		}
	}
	return entry, nil
}

func sendAppendResponse(c *peer.Conn, resp *raft.AppendEntriesResponse) error {
	buf := make([]byte, 0, 24)
	buf = codec.AppendUints(buf, resp.Term, resp.LastLog)
	buf = codec.AppendBool(buf, resp.Success)
	buf = codec.AppendBool(buf, resp.NoRetryBackoff)
	return c.Send(kindAppend, buf)
}

func receiveAppendResponse(c *peer.Conn, resp *raft.AppendEntriesResponse) error {
	_, payload, err := c.Receive()
	if err != nil {
		return err
	}
	in := codec.NewReader(payload)
	*resp = raft.AppendEntriesResponse{
		Term:           in.Uint(),
		LastLog:        in.Uint(),
		Success:        in.Bool(),
		NoRetryBackoff: in.Bool(),
	}
	return in.Err()
}

// sendSnapshot sends the request and the file, and reads the response.
func sendSnapshot(
	c *peer.Conn,
	req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, file io.Reader,
) error {
	c.SetTimeout(chunkSendTime)
	send := func() error {
		if err := c.SendJSON(kindInstall, req); err != nil {
			return err
		}
		if err := sendChunks(c, file); err != nil {
			return err
		}
		c.SetTimeout(chunkSendTime + time.Duration(req.Size/installRate)*time.Second)
		return nil
	}
	var answer reply
	if err := c.SendLong(send, func() error { return c.ReceiveJSON(&answer) }); err != nil {
		return err
	}
	return answer.decode(resp)
}

// sendChunks sends the file in checksummed chunks, of which the last is empty.
func sendChunks(c *peer.Conn, file io.Reader) error {
	buf := make([]byte, chunkBytes, chunkBytes+codec.ChecksumSize)
	for {
		size, err := file.Read(buf)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		c.SetTimeout(chunkSendTime)
		if err := c.Send(kindChunk, codec.Seal(buf[:size], 0)); err != nil {
			return err
		}
		if size == 0 {
			return nil
		}
	}
}

// chunkReader reads the file that sendChunks sends.
type chunkReader struct {
	conn   *peer.Conn
	unread []byte // of the current chunk
	err    error
}

func (r *chunkReader) Read(into []byte) (int, error) {
	if len(r.unread) == 0 && r.err == nil {
		r.unread, r.err = r.receiveChunk()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(into, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (r *chunkReader) receiveChunk() ([]byte, error) {
	r.conn.SetTimeout(chunkReceiveTime)
	defer r.conn.SetTimeout(0)
	_, sealed, err := r.conn.Receive()
	if err != nil {
		return nil, errors.Join(io.ErrUnexpectedEOF, err)
	}
	data, ok := codec.Unseal(sealed)
	if !ok {
		return nil, errors.New("bad checksum in a snapshot")
	}
	if len(data) == 0 {
		return nil, io.EOF
	}
	return data, nil
}
