package doozer

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"

	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/v08pb"
	"kvd/proto/wire/wiretest"
)

// skip drops a reply undecoded, and fails unless it is about the size of a success.
func skip(p *wiretest.Peer, atLeast int) {
	header, err := p.In.Peek(headerSize)
	if err != nil {
		p.T.Fatal(err)
	}
	size := int(binary.BigEndian.Uint32(header))
	if _, err := p.In.Discard(headerSize + size); err != nil || size < atLeast {
		p.T.Fatalf("a reply of %d bytes, %v", size, err)
	}
}

func BenchmarkGet(b *testing.B) {
	n := start(b)
	paths := numbered("/k/%013d", 1000)
	n.fill(make([]byte, 256), paths...)
	for _, depth := range []int{1, 1000} {
		b.Run(fmt.Sprint("pipeline=", depth), func(b *testing.B) {
			p := n.streaming()
			var frames []byte
			for i, path := range paths[:depth] {
				frames = append(frames, frame(p, fmt.Sprintf(`tag:%d verb:GET path:%q`, i, path))...)
			}
			b.ReportAllocs()
			b.ResetTimer()
			for done := 0; done < b.N; done += depth {
				p.SendBytes(frames)
				for range depth {
					skip(p, 256)
				}
			}
		})
	}
}

func BenchmarkSet(b *testing.B) {
	n, paths := start(b), numbered("/k/%013d", b.N)
	b.ReportAllocs()
	b.ResetTimer()
	n.fill(bytes.Repeat([]byte{'v'}, 256), paths...)
}

// One operation is one entry, so linear listings cost the same at both sizes.
func BenchmarkListing(b *testing.B) {
	for _, size := range []int{1000, 100000} {
		n := start(b)
		n.fill(make([]byte, 256), numbered("/k/%013d", size)...)
		b.Run(fmt.Sprint("stream/files=", size), func(b *testing.B) {
			p := n.streaming()
			b.ReportAllocs()
			for left := b.N; left > 0; left -= size {
				p.Send(fmt.Sprintf(`tag:1 verb:WALK path:"/k/*" limit:%d`, left))
				for range min(left, size) {
					skip(p, 256)
				}
				p.Expect("tag:1 flags:2")
			}
		})
		b.Run(fmt.Sprint("offsets/files=", size), func(b *testing.B) {
			p := n.v08()
			b.ReportAllocs()
			for i := range b.N {
				p.SendBytes(doozertest.Frame(&v08pb.Request{Verb: v08pb.Request_GETDIR.Enum(), Path: new("/k"), Offset: new(int32(i % size))}))
				skip(p, 13)
			}
		})
	}
}
