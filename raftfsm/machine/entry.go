package machine

import (
	"encoding/binary"
	"errors"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
	"kvd/internal/version"
	"kvd/session"
	"kvd/store"
)

// Header starts a log entry. Commands follow it, and then a checksum. The
// comment on Machine.admit explains how it decides whether the entry applies.
type Header struct {
	// Version is the cluster's version as the proposer knew it, or the later one that
	// a RaiseVersion in the entry names. A node stops at a version that it does not
	// speak, since it would otherwise diverge.
	Version int
	// Origin is the id of the node that proposed the commands. It is empty in a
	// leader's own entries, which are never sent twice.
	Origin string
	// Boot counts the origin's starts, and Seq its entries since the last start.
	Boot, Seq uint64
	// Oldest is set if the origin has given up on, or seen applied, every earlier
	// entry. Otherwise the entry applies only straight after its predecessor.
	Oldest bool
	// Term is the only term in which a leader's own entry has effect.
	Term uint64
	// Run is a random number that tells the origin's process from any other with the
	// same Boot, as a copy of its directory would have. It never changes what an entry
	// does. It is stored in the place of Term, where the first release ignores it.
	Run uint64
	// Now is the origin's clock, in microseconds since 1970.
	Now int64
	// Quota is the origin's limit on live bytes.
	Quota int64
}

// ticket returns the ticket that id stands for in the entry's commands.
func (h *Header) ticket(id uint64) session.Ticket {
	return session.Ticket{Origin: h.Origin, ID: id}
}

// quotaLeft returns the entry's limit on the live bytes, less what is promised to large
// commits that are still being written.
func (h *Header) quotaLeft(b *store.Batch) int64 { return h.Quota - b.PromisedBytes() }

// Seal returns the log entry for commands, which are what Command.Append produced.
func (h *Header) Seal(commands []byte) []byte {
	const room = 64 // for the header's numbers and the checksum
	buf := make([]byte, 0, len(commands)+len(h.Origin)+room)
	buf = append(buf, byte(max(h.Version, version.First)))
	buf = codec.AppendBytes(buf, h.Origin)
	termOrRun := h.Term
	if h.Origin != "" {
		termOrRun = h.Run
	}
	buf = codec.AppendUints(buf, h.Boot, h.Seq, termOrRun)
	buf = codec.AppendBool(buf, h.Oldest)
	buf = binary.AppendVarint(buf, h.Now)
	buf = binary.AppendVarint(buf, h.Quota)
	buf = append(buf, commands...)
	return codec.Seal(buf, 0)
}

// Unseal checks a log entry and splits it into its header and commands.
func Unseal(entry []byte) (Header, []byte, error) {
	body, ok := codec.Unseal(entry)
	if !ok {
		return Header{}, nil, errors.New("bad checksum in a log entry")
	}
	in := codec.NewReader(body)
	found := int(in.Byte())
	if err := fsutil.CheckVersion("a log entry", found, version.Newest); err != nil {
		return Header{}, nil, err
	}
	h := Header{
		Version: found,
		Origin:  in.Text(),
		Boot:    in.Uint(),
		Seq:     in.Uint(),
		Term:    in.Uint(),
		Oldest:  in.Bool(),
		Now:     in.Int(),
		Quota:   in.Int(),
	}
	if h.Origin != "" {
		h.Run = h.Term
		h.Term = 0
	}
	return h, in.Rest(), in.Err()
}

func appendTexts(buf []byte, texts ...string) []byte {
	for _, text := range texts {
		buf = codec.AppendBytes(buf, text)
	}
	return buf
}
