package doozer

import (
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"

	"kvd/proto/doozer/streampb"
	"kvd/proto/wire/wiretest"
)

// FuzzFrames sends any bytes to both ports. Each must answer in whole frames and
// close after the client has; a panic fails the test through the server's log.
func FuzzFrames(f *testing.F) {
	n := start(f)
	var seeds []string
	for name := range streampb.Request_Verb_value {
		seeds = append(seeds, `tag:1 verb:`+name+` path:"/a/*" cas:-1 id:1`, `tag:2 verb:`+name+` path:"/a/b" cas:0 value:"v" offset:1 limit:1`,
			`verb:`+name+` path:"/a" foreign_rev:1 offset:0`)
	}
	p := n.streaming()
	for _, seed := range seeds {
		f.Add(append(frame(p, seed), frame(p, strings.Replace(seed, "/a", "/b", 1))...))
	}
	f.Add([]byte("\xff\xff\xff\xff\x08"))
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x09\x08"))
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"))

	f.Fuzz(func(t *testing.T, input []byte) {
		here := *n
		here.t = t
		for _, p := range []*wiretest.Peer{here.streaming(), here.v08()} {
			_, _ = p.Write(input) // the server may close first
			_ = p.Conn.(*net.TCPConn).CloseWrite()
			var err error
			for err == nil {
				_, err = p.Codec.Decode(p.In)
			}
			if !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
				t.Fatal(err)
			}
		}
	})
}
