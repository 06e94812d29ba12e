package packet

import (
	"testing"

	"kvd/proto/filecmd"
	"kvd/proto/wire/wiretest"
)

// FuzzMessage checks that whatever decodes survives being encoded again, and
// becomes either a command's words or a refusal.
func FuzzMessage(f *testing.F) {
	f.Add(encode(typeCall, keyword("set"), "/a", -1, make([]byte, 300)))
	f.Add(encode(typeVoid, keyword("login"), "é", packet{typeString, []byte{0, 0, 0xd8, 0}}))
	f.Add(append(encode(typeReply), encode(typeCall, "")...))
	f.Fuzz(func(t *testing.T, input []byte) {
		in := wiretest.InputOf(input)
		for {
			m, err := readMessage(in, 4096)
			if err != nil {
				return
			}
			checkDecodes(t, encode(m.typ, m.words()...), m.typ, m.words()...)
			_, words, err := parse(m)
			if err == nil && len(words) != len(m.packets)-1 || err != nil && filecmd.Code(err) != 400 {
				t.Fatalf("%s gives %q, %v", m, words, err)
			}
		}
	})
}
