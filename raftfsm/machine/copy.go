package machine

// Copied is a command that shares no memory with the request that it came from, and
// so can be kept for later.
type Copied struct {
	encoded []byte
	needs   int
}

// Copy returns a command that does what c does.
func Copy(c Command) Copied {
	copied := Copied{encoded: c.Append(nil)}
	if later, ok := c.(LaterCommand); ok {
		copied.needs = later.Needs()
	}
	return copied
}

// Append implements Command.
func (c Copied) Append(buf []byte) []byte { return append(buf, c.encoded...) }

// Needs implements LaterCommand.
func (c Copied) Needs() int { return c.needs }

// Len returns the bytes that the command takes in a log entry.
func (c Copied) Len() int { return len(c.encoded) }
