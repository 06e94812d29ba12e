package filecmd

import (
	"bytes"
	"io"
	"testing"

	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/servicetest"
)

// oneByte answers with 1 for success and 0 for failure.
type oneByte struct{}

func (oneByte) Item(*wire.Out, Item) {}

func (oneByte) Done(out *wire.Out, _ Item, err error) {
	if err != nil {
		out.Buf = append(out.Buf, 0)
	} else {
		out.Buf = append(out.Buf, 1)
	}
}

// BenchmarkCommands measures all that lies below a framing, on a real node, with
// 256 requests in flight. Each byte sent is a request.
func BenchmarkCommands(b *testing.B) {
	node := servicetest.Start(b)
	path := []byte("/bench/file")
	for _, request := range [][][]byte{
		{[]byte("SET"), path, []byte("-1"), make([]byte, 256)},
		{[]byte("GET"), path},
		{[]byte("WALK"), []byte("/bench/*")},
	} {
		serve := func(c *wire.Conn) error {
			files := NewConn(c, servicetest.Caller(node))
			for c.NextFrame() == nil && c.Discard(1) == nil {
				cmd := Lookup(request[0])
				r, err := c.Begin(cmd.Name)
				if err != nil {
					return err
				}
				cmd.Run(files, Call{Request: r, Reply: oneByte{}}, nil, request[1:])
			}
			return nil
		}
		b.Run(string(request[0]), func(b *testing.B) {
			conn := wiretest.Dial(b, wiretest.Serve(b, wire.Config{}, wire.Protocol{Verbs: Names(), Serve: serve}))
			buf := make([]byte, 256)
			b.ReportAllocs()
			b.ResetTimer()
			for left := b.N; left > 0; left -= len(buf) {
				batch := buf[:min(left, len(buf))]
				if _, err := conn.Write(batch); err != nil {
					b.Fatal(err)
				}
				if _, err := io.ReadFull(conn, batch); err != nil || bytes.IndexByte(batch, 0) >= 0 {
					b.Fatalf("replies %v, %v", batch, err)
				}
			}
		})
	}
}
