package obig

import (
	"fmt"
	"strings"
	"testing"

	"kvd/proto/obig/textframe"
)

// The figures include the store and one node's log, and a client that allocates nothing.
func benchmarkText(b *testing.B, c *textClient, request string, inFlight int) {
	frame := textframe.AppendElements(textframe.AppendID(nil, "00000001"), words(request)...)
	batch := []byte(strings.Repeat(string(frame), inFlight))
	b.ReportAllocs()
	b.ResetTimer()
	for done := 0; done < b.N; done += inFlight {
		c.SendBytes(batch)
		for range inFlight {
			if reply, err := c.frames.Read(); err != nil || reply.Kind == textframe.Error {
				b.Fatalf("got %s, %v", textReply(reply), err)
			}
		}
	}
}

func BenchmarkText(b *testing.B) {
	c := dialText(b, startNode(b))
	h := c.handle("KSREGISTER ks")
	put := func(key int) string {
		request := fmt.Sprintf("SPUT %s t 1 key%013d 20", h, key)
		for i := range 20 {
			request += fmt.Sprintf(" c%02d %032d nil", i, i)
		}
		return request
	}
	for key := range 500 {
		c.want(put(key), "+OK")
	}
	key := fmt.Sprintf("key%013d", 7)
	for _, bench := range []struct {
		name, request string
		inFlight      int
	}{
		{"put 20 cells", put(500), 64},
		{"get 1 cell", "SGETVALD " + h + " t nil 1 " + key + " c07", 64},
		{"get 20 cells", "SGETDC " + h + " t nil nil 1 " + key + " nil nil 0", 64},
		{"scan 10000 cells", "SGETCC " + h + " t 500 nil nil nil 0 nil nil 0", 1},
	} {
		b.Run(bench.name, func(b *testing.B) { benchmarkText(b, c, bench.request, bench.inFlight) })
	}
}
