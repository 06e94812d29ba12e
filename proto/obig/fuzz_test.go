package obig

import (
	"bufio"
	"bytes"
	"testing"

	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/textframe"
)

// checkDecoded holds a request to what the operations rely on, and its size to
// that of its input.
func checkDecoded(t *testing.T, r *request, input int) {
	items := len(r.writes) + len(r.cells) + len(r.names) + len(r.Keys.List) + len(r.Columns.Names) + len(r.Columns.Ranges)
	if items > input {
		t.Fatalf("%d bytes decode to %d items", input, items)
	}
	for _, list := range [][][]byte{r.names, r.Keys.List, r.Columns.Names} {
		for _, name := range list {
			if name == nil {
				t.Fatal("a nil name would read as an open bound")
			}
		}
	}
	if r.Keys.ByRange && len(r.Keys.List) > 0 {
		t.Fatal("keys are selected in both ways")
	}
}

func FuzzTextRequest(f *testing.F) {
	for _, request := range []string{
		"SPUT 1 t 2 k 1 c v nil l 0", "SGETCD 1 t 5 nil a nil 1 2 x y", "SGETDC 1 t nil 1 1 k a b 0", "CWATCH 1 t 1 k 2 a b",
		"KGET t k", "kget 1 t nil k", "SGETVALC 1 t '' nil nil 0 c", "LOCK 1 0 a b", "DUMP 1 nil t", "BEGIN 1 RR",
	} {
		f.Add(textframe.AppendElements(textframe.AppendID(nil, "1"), words(request)...))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frame, err := textframe.NewReader(bufio.NewReader(bytes.NewReader(data))).Read()
		cmd := lookupText(frame.Elements)
		if err != nil || cmd == nil {
			return
		}
		frame.Detach()
		if r := newRequest(); cmd.decode(&args{left: frame.Elements[1:]}, &r, 1) == nil {
			checkDecoded(t, &r, len(data))
		}
	})
}

func FuzzBinaryRequest(f *testing.F) {
	h := extprot.Int(1)
	test := tuple(str("c"), extprot.Tuple(5, str("a"), yes, str("b"), no))
	for _, payload := range [][]byte{
		binaryPayload("Put_columns", h, str("t"), extprot.List(tuple(str("k"), extprot.List(tuple(str("c"), str("v"), tuple(extprot.Long(1))))))),
		binaryPayload("Get_slice", h, str("t"), tuple(h), none, yes, allKeys,
			tuple(tuple(extprot.List(tuple(extprot.List(test))))), tuple(extprot.List(tuple(strs("c"))))),
		binaryPayload("Watch_columns", h, str("t"), extprot.List(tuple(str("k"), strs("c")))),
		binaryPayload("Dump", h, tuple(strs("t")), tuple(str("cursor")), tuple(h)),
		binaryPayload("Begin", h),
	} {
		f.Add(payload)
		f.Add(binaryFrame(binframe.ID{}, payload))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if id, payload, err := readBinaryFrame(bufio.NewReader(bytes.NewReader(data))); err == nil {
			if !bytes.HasPrefix(data, binaryFrame(id, payload)) {
				t.Fatal("a frame does not write back as it was read")
			}
			data = payload
		}
		r, decoder := newRequest(), binaryDecoder{}
		if _, err := decoder.decode(data, &r); err == nil {
			checkDecoded(t, &r, len(data))
		}
	})
}
