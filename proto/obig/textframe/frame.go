package textframe

// Kind says which payload a frame has. Its value is the payload's first byte.
type Kind byte

// The payloads. A request is always an Array.
const (
	OK    Kind = '+'
	Int   Kind = ':'
	Error Kind = '-'
	Array Kind = '*'
)

// Frame is a request or a reply.
type Frame struct {
	ID       []byte // nil if reading failed before the id
	Kind     Kind
	Number   int64    // of an Int, or the positive code of an Error
	Elements [][]byte // of an Array; only the nil element is a nil slice
}

// Detach makes the bytes of the id and of each element outlive the next Read.
// The next Read still overwrites the list of elements itself.
func (f *Frame) Detach() {
	size := len(f.ID)
	for _, e := range f.Elements {
		if len(e) <= maxBlock {
			size += len(e)
		}
	}
	own := make([]byte, 0, size)
	move := func(b []byte) []byte {
		own = append(own, b...)
		return own[len(own)-len(b) : len(own) : len(own)]
	}
	f.ID = move(f.ID)
	for i, e := range f.Elements {
		if e != nil && len(e) <= maxBlock { // a larger one has its own memory already
			f.Elements[i] = move(e)
		}
	}
}
