package machine

import (
	"kvd/internal/codec"
	"kvd/internal/version"
	"kvd/store"
	"kvd/store/tree"
)

// WritePlainFiles is WriteFiles with every op marked Plain, so that none makes or
// renews a session. Outside the sessions' directory the two do the same.
type WritePlainFiles []tree.Op

// Append implements Command.
func (c WritePlainFiles) Append(buf []byte) []byte {
	start := len(buf)
	buf = WriteFiles(c).Append(buf)
	buf[start] = kindWritePlainFiles
	return buf
}

// Needs implements LaterCommand.
func (WritePlainFiles) Needs() int { return version.PlainFiles }

// writePlainFiles reads and applies a WritePlainFiles.
func (m *Machine) writePlainFiles(b *store.Batch, h *Header, in *codec.Reader) Result {
	clear(m.ops)
	m.ops = readWriteFiles(in, m.ops[:0])
	for i := range m.ops {
		m.ops[i].Plain = true
	}
	rev, err := m.writeFiles(b, h, m.ops)
	return Result{Rev: rev, Err: err}
}
