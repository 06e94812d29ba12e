package obig

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"kvd/internal/limits"
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/textframe"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

// pipeline sends the frames in one piece, and returns their statuses. The ids of the
// frames must be their positions.
func (c binaryClient) pipeline(frames ...[]byte) []int {
	c.T.Helper()
	var all []byte
	for _, frame := range frames {
		all = append(all, frame...)
	}
	c.SendBytes(all)
	statuses := make([]int, len(frames))
	for range frames {
		id, payload, err := readBinaryFrame(c.In.Reader)
		if err != nil {
			c.T.Fatal(err)
		}
		statuses[id[0]] = int(int32(binary.LittleEndian.Uint32(payload)))
	}
	return statuses
}

func requestFrame(position byte, name string, fields ...[]byte) []byte {
	return binaryFrame(binframe.ID{position}, binaryPayload(name, fields...))
}

// pipeline sends the requests in one piece, and returns their replies.
func (c *textClient) pipeline(requests ...[][]byte) string {
	c.T.Helper()
	var all []byte
	for i, elements := range requests {
		all = textframe.AppendElements(textframe.AppendID(all, fmt.Sprint(i)), elements...)
	}
	c.SendBytes(all)
	var replies []string
	for i := range requests {
		replies = append(replies, c.receive(fmt.Sprint(i)).String())
	}
	return strings.Join(replies, " ")
}

// chunkOf returns a chunk with n copies of a cell.
func chunkOf(n int, key string, valueSize int) []byte {
	chunk := obdump.NewChunk()
	cell := obdump.Record{Table: []byte("t"), Key: []byte(key), Value: make([]byte, valueSize)}
	for range n {
		chunk = obdump.AppendRecord(chunk, cell)
	}
	return chunk
}

func TestRefusedLoadFailsTheRequestsPipelinedBehindIt(t *testing.T) {
	t.Parallel()
	node := servicetest.Start(t, func(cfg *service.Config) { cfg.Node.Quota = 100_000 })
	addr := serve(t, node, wire.Limits{HeldBytes: 1 << 20}, auth.Open())
	good := chunkOf(1, "k", 1)
	for name, refused := range map[string]struct {
		chunk  []byte // nil leaves the argument out
		code   string
		status int
	}{
		"long key":       {chunkOf(1, strings.Repeat("k", limits.TableKey+1), 1), "-413", -1},
		"store full":     {chunkOf(1, "k", 200_000), "-507", -4},
		"no memory":      {chunkOf(10_000, "k", 0), "-413", -1},
		"cut short":      {good[:len(good)-1], "-400", -1},
		"unknown format": {[]byte("junk"), "-400", 0},
		"no chunk":       {nil, "-400", -1},
	} {
		t.Run(name+" in text", func(t *testing.T) {
			c := dialText(t, addr)
			h := c.handle("KSREGISTER ks")
			tx := c.handle("BEGIN " + h)
			child := c.handle("BEGIN " + tx)
			load := words("LOAD " + child)
			got := c.pipeline(
				append(load[:2:2], good),
				append(load[:2:2], refused.chunk),
				words("SPUT "+child+" t 1 behind 1 c v 1"),
				words("COMMIT "+child),
				words("COMMIT "+tx))
			if want := "+OK " + refused.code + " -400 -400 -400"; got != want {
				t.Errorf("got %s, want %s", got, want)
			}
			c.want("KGETRANGE "+h+" t nil nil nil 0", "[k]")
		})
		t.Run(name+" in binary", func(t *testing.T) {
			c := dialBinary(t, addr)
			tx := c.handle("Begin", c.handle("Register_keyspace", str("ks")), none)
			fields := [][]byte{tx}
			if refused.chunk != nil {
				fields = append(fields, str(string(refused.chunk)))
			}
			got := c.pipeline(
				requestFrame(0, "Load", tx, str(string(good))),
				requestFrame(1, "Load", fields...),
				requestFrame(2, "Load", tx, str(string(good))),
				requestFrame(3, "Commit", tx))
			if want := []int{0, refused.status, -2, -2}; fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("got %v, want %v", got, want)
			}
		})
	}
}

func TestLoadInARefusedFrameFailsItsTransaction(t *testing.T) {
	t.Parallel()
	const frame = 64 << 10
	addr := serve(t, servicetest.Start(t), wire.Limits{Frame: frame}, auth.Open())
	c := dialText(t, addr)
	tx := c.handle("BEGIN " + c.handle("KSREGISTER ks"))
	got := c.pipeline(append(words("LOAD "+tx), chunkOf(1, "k", frame)), words("COMMIT "+tx))
	if got != "-413 -400" {
		t.Errorf("past the size limit: got %s", got)
	}

	b := dialBinary(t, addr)
	h := b.handle("Begin", b.handle("Register_keyspace", str("ks")), none)
	damaged := requestFrame(0, "Load", h, str(string(chunkOf(1, "k", 100))))
	damaged[len(damaged)-10] ^= 1
	statuses := b.pipeline(damaged, requestFrame(1, "Commit", h))
	if statuses[0] != statusBadRequest || statuses[1] != statusUnknownHandle {
		t.Errorf("damaged: got %v", statuses)
	}
}

func TestLoadFailsItsTransactionWhereverItIsDamaged(t *testing.T) {
	t.Parallel()
	const headerSize = 16
	c := dialBinary(t, startNode(t))
	ks := c.handle("Register_keyspace", str("ks"))
	chunk := str(string(chunkOf(1, "k", 1)))
	for i := headerSize; i < len(requestFrame(0, "Load", ks, chunk)); i++ {
		tx := c.handle("Begin", ks, none)
		damaged := requestFrame(0, "Load", tx, chunk)
		damaged[i] ^= 0x10
		got := c.pipeline(damaged, requestFrame(1, "Commit", tx))
		if got[0] != statusBadRequest || got[1] != statusUnknownHandle {
			t.Errorf("byte %d: got %v", i, got)
		}
	}
}

func TestLoadWithAnUnreadableHandleFailsTheOpenTransactions(t *testing.T) {
	t.Parallel()
	c := dialBinary(t, startNode(t))
	ks := c.handle("Register_keyspace", str("ks"))
	earlier := c.handle("Begin", ks, none)
	tx := c.handle("Begin", ks, none)
	chunk := str(string(chunkOf(1, "k", 1)))
	got := c.pipeline(
		requestFrame(0, "Load", earlier, chunk),
		requestFrame(1, "Commit", earlier),
		requestFrame(2, "Load", str("no number"), chunk),
		requestFrame(3, "Commit", tx))
	want := []int{0, 0, statusBadRequest, statusUnknownHandle}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDeniedLoadFailsItsTransaction(t *testing.T) {
	t.Parallel()
	roles, _ := wiretest.Roles(t, rolesFile("Full_access"))
	addr := serve(t, servicetest.Start(t), wire.Limits{}, roles)
	dialTextAs(t, addr, "admin", "secret").handle("KSREGISTER ks")
	c := dialTextAs(t, addr, "viewer", "secret")
	tx := c.handle("BEGIN " + c.handle("KSREGISTER ks"))
	got := c.pipeline(append(words("LOAD "+tx), chunkOf(1, "k", 1)), words("COMMIT "+tx))
	if got != "-403 -400" {
		t.Errorf("got %s", got)
	}
}

func TestRefusedLoadThatWaitedForAChildFailsTheCommit(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	h := c.handle("KSREGISTER ks")
	tx := c.handle("BEGIN " + h)
	c.handle("BEGIN " + tx)
	got := c.pipeline(
		append(words("LOAD "+tx), chunkOf(1, strings.Repeat("k", limits.TableKey+1), 1)),
		append(words("LOAD "+tx), chunkOf(1, "k", 1)),
		words("COMMIT "+tx))
	if got != "-413 -400 -400" {
		t.Errorf("got %s", got)
	}
	c.want("TLIST "+h, "[]")
}

func TestRefusedLoadOnAnEndedChildSparesTheParent(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	tx := c.handle("BEGIN " + c.handle("KSREGISTER ks"))
	child := c.handle("BEGIN " + tx)
	got := c.pipeline(words("ABORT "+child), words("LOAD "+child+" junk"), words("COMMIT "+tx))
	if got != "+OK -400 +OK" {
		t.Errorf("got %s", got)
	}
}

func TestRefusedCommitOfAChildFailsTheParent(t *testing.T) {
	t.Parallel()
	c := dialText(t, serve(t, servicetest.Start(t), wire.Limits{Waiting: 1}, auth.Open()))
	h := c.handle("KSREGISTER ks")
	c.want("LOCK "+c.handle("BEGIN "+h)+" 0 x", "+OK")
	tx := c.handle("BEGIN " + h)
	child := c.handle("BEGIN " + tx)
	// The lock takes the only place for a waiting request, so the commit cannot wait for it.
	got := c.pipeline(
		words("SPUT "+child+" t 1 k 1 c v 1"),
		words("LOCK "+child+" 0 x"),
		words("COMMIT "+child),
		words("COMMIT "+tx))
	if got != "+OK -400 -413 -400" {
		t.Errorf("got %s", got)
	}
}

func TestInternalErrorFailsTheCommitPipelinedBehindIt(t *testing.T) {
	t.Parallel()
	cluster := servicetest.NewCluster(t, 3)
	survivor := (cluster.Leader() + 1) % 3
	c := dialBinary(t, serve(t, cluster.Nodes[survivor], wire.Limits{}, auth.Open()))
	tx := c.handle("Begin", c.handle("Register_keyspace", str("ks")), none)
	cluster.Stop((survivor + 1) % 3)
	cluster.Stop((survivor + 2) % 3)

	// The delete needs a quorum to find its columns. A commit of nothing would need none.
	got := c.pipeline(
		requestFrame(0, "Delete_keys", tx, str("t"), extprot.Tuple(1, strs("k"))),
		requestFrame(1, "Commit", tx))
	if got[0] != statusInternal || got[1] != statusUnknownHandle {
		t.Errorf("got %v", got)
	}
}
