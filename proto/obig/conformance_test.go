package obig

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

// The tests in this file check kvd against traffic captured from obigstore itself.

type capturedConnection struct {
	Name      string
	Handshake []struct{ From, Line string }
	Frames    []capturedFrame
}

type capturedFrame struct {
	From, Request, Answers, Hex string
	ID                          uint64
	Status                      int
	Fields                      json.RawMessage
	Result                      json.RawMessage // nil if the status stands alone
	Closed                      bool
}

func conformanceFile(t *testing.T, name string) []byte {
	dir := os.Getenv("KVD_CONFORMANCE_DIR")
	if dir == "" {
		t.Skip("KVD_CONFORMANCE_DIR is not set")
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func eachCapture(t *testing.T, test func(*testing.T, capturedConnection)) {
	var file struct{ Connections []capturedConnection }
	if err := json.Unmarshal(conformanceFile(t, "obigstore-binary.json"), &file); err != nil || len(file.Connections) == 0 {
		t.Fatalf("no connections: %v", err)
	}
	for _, c := range file.Connections {
		t.Run(c.Name, func(t *testing.T) { test(t, c) })
	}
}

func (f capturedFrame) bytes() []byte { return testutil.Value(hex.DecodeString(f.Hex)) }

func (f capturedFrame) id() binframe.ID {
	return binframe.ID(binary.LittleEndian.AppendUint64(nil, f.ID))
}

func (f capturedFrame) payload() ([]byte, error) {
	_, payload, err := readBinaryFrame(bufio.NewReader(bytes.NewReader(f.bytes())))
	return payload, err
}

func TestConformanceRequestsDecodeToTheirFields(t *testing.T) {
	seen := map[string]bool{}
	eachCapture(t, func(t *testing.T, c capturedConnection) {
		for _, f := range c.Frames {
			if f.Request == "" {
				continue
			}
			got, decoder := newRequest(), binaryDecoder{}
			kind, err := decoder.decode(testutil.Value(f.payload()), &got)
			if err != nil || kind.name != f.Request {
				t.Fatalf("%s %d: decoded as %v, %v", f.Request, f.ID, kind, err)
			}
			if want := listedRequest(f); !reflect.DeepEqual(got, want) {
				t.Errorf("%s %d:\n got %+v\nwant %+v", f.Request, f.ID, got, want)
			}
			seen[f.Request] = true
		}
	})
	if len(seen) != len(BinaryRequests()) {
		t.Errorf("the captures have %d kinds of request, the server %d", len(seen), len(BinaryRequests()))
	}
}

func TestConformanceResponsesEncodeToTheirBytes(t *testing.T) {
	eachCapture(t, func(t *testing.T, c capturedConnection) {
		requests := map[uint64]capturedFrame{}
		for _, f := range c.Frames {
			if f.From == "client" {
				requests[f.ID] = f
			} else if !f.Closed {
				if got := binaryFrame(f.id(), listedResponse(requests[f.ID], f)); !bytes.Equal(got, f.bytes()) {
					t.Errorf("%s %d:\n got %.400x\nwant %.400x", f.Answers, f.ID, got, f.bytes())
				}
			}
		}
	})
}

func TestConformanceConnectionsReplay(t *testing.T) {
	eachCapture(t, func(t *testing.T, c capturedConnection) {
		t.Parallel()
		roles, password := auth.Open(), "guest"
		if c.Handshake[0].Line != "guest\n" && c.Handshake[0].Line != "guest\r\n" {
			roles, _ = wiretest.Roles(t, rolesFile("Full_access"))
			password = map[bool]string{true: "wrong", false: "secret"}[c.Name == "password-refused"]
		}
		cluster := servicetest.NewCluster(t, 3)
		addr := serve(t, cluster.Nodes[(cluster.Leader()+1)%3], wire.Limits{}, roles)
		if c.Name == "ob_dump" {
			loadFile(dialBinary(t, addr), "sample", conformanceFile(t, "sample.obdump"))
		}
		r := replay{binaryClient: binaryClient{dial(t, addr)}, handles: map[int64]int64{}, ids: map[int64]int64{},
			sent: map[binframe.ID]capturedFrame{}, early: map[binframe.ID][]byte{}}
		r.handshake(c, password)
		for _, f := range c.Frames {
			switch _, awaited := r.sent[f.id()]; {
			case f.From == "client":
				r.send(f)
			case f.Closed:
				r.ExpectClosed()
			case awaited: // obigstore answers a deadlock's victim twice
				r.check(f)
			}
		}
		if len(r.early) > 0 {
			t.Errorf("answers that were not recorded: %v", r.early)
		}
	})
}

// replay plays the client's side of a capture. handles and ids map the recorded
// server's numbers to the live one's.
type replay struct {
	binaryClient
	handles, ids map[int64]int64
	sent         map[binframe.ID]capturedFrame
	early        map[binframe.ID][]byte
}

func (r *replay) handshake(c capturedConnection, password string) {
	var challenge string
	for i, step := range c.Handshake {
		want := strings.TrimRight(step.Line, "\r\n")
		switch {
		case i == 1:
			challenge = r.Reply()
		case i == 2:
			r.SendRaw(auth.Respond([]byte(password), challenge) + step.Line[len(want):])
		case step.From == "client":
			r.SendRaw(step.Line)
		default:
			if i == 4 || i == 5 {
				want = version
			}
			if got := r.Reply(); got != want {
				r.T.Fatalf("handshake line %d: got %q, want %q", i, got, want)
			}
		}
	}
}

// send replaces the handle, which is always a request's first field, and the
// transaction id of Changed_tables. Faulty frames go as they are.
func (r *replay) send(f capturedFrame) {
	r.sent[f.id()] = f
	payload, err := f.payload()
	req, decoder := newRequest(), binaryDecoder{}
	var kind *binaryRequest
	if err == nil {
		kind, err = decoder.decode(payload, &req)
	}
	if err != nil || kind.op.handle == noHandle {
		r.SendBytes(f.bytes())
		return
	}
	in := bytes.NewBuffer(payload[4:])
	prefix, _, count := testutil.Value(binary.ReadUvarint(in)), testutil.Value(binary.ReadUvarint(in)), testutil.Value(binary.ReadUvarint(in))
	rest := in.Bytes()[len(extprot.Int(req.handle)):]
	if id, known := r.ids[req.number]; known {
		rest = extprot.Long(id)
	}
	fields := make([][]byte, count)
	fields[0] = append(extprot.Int(r.handles[req.handle]), rest...)
	frame := binaryFrame(f.id(), append(payload[:4:4], extprot.Tuple(int(prefix>>4), fields...)...))
	r.SendBytes(frame)
	f.Hex = hex.EncodeToString(frame)
	r.sent[f.id()] = f
}

func (r *replay) await(id binframe.ID) []byte {
	for r.early[id] == nil {
		from, payload, err := readBinaryFrame(r.In.Reader)
		if _, open := r.sent[from]; err != nil || !open {
			r.T.Fatalf("waiting for %v: got %v, %v", id, from, err)
		}
		r.early[from] = payload
	}
	defer delete(r.early, id)
	return r.early[id]
}

func (r *replay) check(f capturedFrame) {
	request := r.sent[f.id()]
	got, want := r.await(f.id()), testutil.Value(f.payload())
	kind := requestKind(request)
	if kind == "List_transactions" {
		// Nothing orders the listing behind a pipelined Lock on another handle.
		testutil.Eventually(r.T, "the listing to show the lock", func() bool {
			r.SendBytes(request.bytes())
			got = r.await(f.id())
			return len(got) == len(want)
		})
	}
	delete(r.sent, f.id())
	if len(got) == len(want) && f.Status == statusOK {
		r.adoptChoices(kind, got, want)
	}
	if kind == "Get_property" {
		want = binaryFraming{}.appendResult(nil, property{}) // the recorded one is LevelDB's
	}
	if !bytes.Equal(got, want) {
		r.T.Fatalf("%s %d:\n got %.400x\nwant %.400x", kind, f.ID, got, want)
	}
}

// adoptChoices copies into want those parts of got that are the server's own choice.
func (r *replay) adoptChoices(kind string, got, want []byte) {
	pair := func(numbers map[int64]int64, at int) {
		numbers[int64(binary.LittleEndian.Uint32(want[at:]))] = int64(binary.LittleEndian.Uint32(got[at:]))
		copy(want[at:at+4], got[at:])
	}
	switch {
	case kind == "Register_keyspace", kind == "Begin", kind == "Get_keyspace" && len(want) > 8:
		pair(r.handles, len(want)-4)
	case kind == "Get_transaction_id" && len(want) > 8:
		outermost := int64(binary.LittleEndian.Uint32(want[12:]))
		pair(r.ids, 8)
		binary.LittleEndian.PutUint32(want[12:], uint32(r.ids[outermost]))
	case kind == "Table_size_on_disk", kind == "Key_range_size_on_disk":
		copy(want[4:], got[4:])
	case kind == "Get_columns":
		for at := 0; at+8 <= len(got); at++ {
			// Any timestamp that the live server took from its clock.
			if stamp := time.UnixMicro(int64(binary.LittleEndian.Uint64(got[at:]))); time.Since(stamp).Abs() < time.Hour {
				copy(want[at:at+8], got[at:])
			}
		}
	case kind == "Stats":
		copy(want[12:], got[12:]) // the status, the length and the tuple's head remain
	case kind == "List_transactions":
		for at := 8; at < len(want); {
			at += copy(want[at:at+16], got[at:]) // the id and the start
			for range 2 {
				locks := binary.LittleEndian.Uint32(want[at:])
				for at += 4; locks > 0; locks-- {
					at += 4 + int(binary.LittleEndian.Uint32(want[at:])) + 1
				}
			}
		}
	}
}

func requestKind(f capturedFrame) string {
	payload, _ := f.payload()
	req, decoder := newRequest(), binaryDecoder{}
	if kind, err := decoder.decode(payload, &req); err == nil {
		return kind.name
	}
	return ""
}

func TestConformanceSampleDumpRoundTrip(t *testing.T) {
	file := conformanceFile(t, "sample.obdump")
	nodes := startCluster(t, 3)
	loadFile(dialBinary(t, nodes[0]), "sample", file)
	var again bytes.Buffer
	dumpFile(dialBinary(t, nodes[1]), "sample", &again)
	if !bytes.Equal(again.Bytes(), file) {
		t.Fatalf("dumped %x", again.Bytes())
	}
}
