package shp

import (
	"testing"

	"kvd/proto/filecmd"
)

func FuzzText(f *testing.F)   { fuzzDecoder(f, false) }
func FuzzBinary(f *testing.F) { fuzzDecoder(f, true) }

// fuzzDecoder checks that whatever decodes survives being encoded again, and that
// any command can look for its arguments in it.
func fuzzDecoder(f *testing.F, binary bool) {
	for _, m := range []message{
		{object: objectOf("!SET", "p/a", "r-1", "x000aff")},
		{object: objectOf("!TXN", "(o", "cSET", "p/a", "r0", "v1", ")", "(o", "(z", ")", "cDEL", ")")},
		{object: objectOf(")", "(", "v"+string(make([]byte, 200)))},
	} {
		f.Add(m.encode(binary))
	}
	if binary {
		f.Add(unhex(f, "cafef00d 00000001 00000007 026170 00 00000001 78 cafef00d 00000001 00000002 00000001 79"))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		d := decoderOf(input, 4096)
		for {
			m, err := d.readAs(binary)
			if err != nil {
				return
			}
			checkDecodes(t, m.encode(binary), binary, m)
			if m.check() != nil {
				continue
			}
			for _, cmd := range filecmd.Commands() {
				if _, err := appendWords(nil, cmd.Args, m); err != nil && filecmd.Code(err) != 400 {
					t.Fatalf("%s: %v", cmd.Name, err)
				}
			}
		}
	})
}
