package machine

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/store"
	"kvd/store/table"
)

// A large commit goes through the log as a Stage for each of its parts, and then a
// Publish. It has no effect until that, and all of its effect there. The commands name
// it by an ID that their origin gives to no other.

var errPartsLost = fmt.Errorf(
	"%w: the cluster lost touch with this node during a large commit", kverr.ErrUnavailable)

// Stage stores one of the parts that table.Parts yields.
type Stage struct {
	ID uint64
	// Earlier counts the parts before this one.
	Earlier int
	Part    *table.Commit
}

// Publish is a Commit whose writes are those of the staged parts. If it is refused,
// the parts are discarded.
type Publish struct {
	ID    uint64
	Parts int
	Commit
}

// Unstage discards the parts of a commit, unless it was published.
type Unstage uint64

// Append implements Command.
func (c Stage) Append(buf []byte) []byte {
	buf = append(buf, kindStage)
	buf = codec.AppendUints(buf, c.ID, uint64(c.Earlier))
	return Commit{Commit: c.Part}.appendFields(buf)
}

func (m *Machine) readStage(in *codec.Reader) Stage {
	return Stage{ID: in.Uint(), Earlier: int(in.Uint()), Part: m.readCommit(in).Commit}
}

// Append implements Command.
func (c Publish) Append(buf []byte) []byte {
	buf = append(buf, kindPublish)
	buf = codec.AppendUints(buf, c.ID, uint64(c.Parts))
	return c.appendFields(buf)
}

func (m *Machine) readPublish(in *codec.Reader) Publish {
	return Publish{ID: in.Uint(), Parts: int(in.Uint()), Commit: m.readCommit(in)}
}

// Append implements Command.
func (c Unstage) Append(buf []byte) []byte {
	buf = append(buf, kindUnstage)
	return codec.AppendUints(buf, uint64(c))
}

// Needs implements LaterCommand.
func (Stage) Needs() int { return version.Steps }

// Needs implements LaterCommand.
func (Publish) Needs() int { return version.Steps }

// Needs implements LaterCommand.
func (Unstage) Needs() int { return version.Steps }

// overlayID names the store's overlay for an origin's commit.
func overlayID(origin string, id uint64) string {
	return strconv.FormatUint(id, 10) + " " + origin
}

func originOf(overlayID string) string {
	_, origin, _ := strings.Cut(overlayID, " ")
	return origin
}

func stage(b *store.Batch, h *Header, c Stage) error {
	id := overlayID(h.Origin, c.ID)
	if b.Staging(id).Parts != c.Earlier {
		return errPartsLost
	}
	if err := c.Part.Validate(); err != nil {
		return err
	}
	staged := c.Part.Stage(b, id)
	if !staged {
		return errors.New("a part of a large commit is out of order")
	}
	return nil
}

func (m *Machine) publish(b *store.Batch, h *Header, c Publish) error {
	id := overlayID(h.Origin, c.ID)
	defer b.Unstage(id)
	return m.commitBy(b, h, c.Commit, func() error {
		staging := b.Staging(id)
		room := h.quotaLeft(b) - b.Position().LiveBytes
		switch {
		case staging.Parts == 0 || staging.Parts != c.Parts:
			return errPartsLost
		case staging.Growth > max(room, 0):
			return kverr.ErrFull
		case c.HasConflict(&b.View):
			return kverr.ErrConflict
		}
		b.Publish(id)
		return nil
	})
}

func unstageAll(b *store.Batch, origin string) {
	for _, id := range b.StagedIDs() {
		if originOf(id) == origin {
			b.Unstage(id)
		}
	}
}

func (m *Machine) stagingOrigins() map[string]bool {
	origins := map[string]bool{}
	_ = m.store.View(func(v *store.View) error { // fails only when the store is closed
		for _, id := range v.StagedIDs() {
			origins[originOf(id)] = true
		}
		return nil
	})
	return origins
}
