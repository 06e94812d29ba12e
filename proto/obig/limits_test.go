package obig

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"kvd/internal/limits"
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/textframe"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func TestSizeLimits(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	space := c.handle("KSREGISTER ks")
	for _, h := range []string{space, c.handle("BEGIN " + space)} {
		// X stands for the name or value, H for the handle.
		for request, limit := range map[string]int{
			"KSREGISTER X":                       limits.Name,
			"SPUT H X 1 k 1 c v 1":               limits.Name,
			"SPUT H t 1 X 1 c v 1":               limits.TableKey,
			"SPUT H t 1 k 1 X v 1":               limits.ColumnName,
			"SPUT H t 1 k 1 c X 1":               limits.Value,
			"CDEL H t k X":                       limits.ColumnName,
			"KDEL H t X":                         limits.TableKey,
			"KDELRANGE H t X nil 0":              limits.TableKey + 1,
			"KEXIST H X k":                       limits.Name,
			"KEXIST H t X":                       limits.TableKey,
			"SGETVALD H t nil 1 k X":             limits.ColumnName,
			"KGETRANGE H t nil X nil 0":          limits.TableKey + 1,
			"SGETDC H t nil nil 1 k nil X false": limits.ColumnName + 1,
			"RSIZE H t nil X":                    limits.TableKey,
			"DUMP H nil X":                       limits.Name,
			"KWATCH H X k":                       limits.Name,
			"LOCK H 0 X":                         limits.TableKey,
			"LISTEN H X":                         limits.TableKey,
			"NOTIFY H X":                         limits.TableKey,
		} {
			for size, refused := range map[int]bool{limit: false, limit + 1: true} {
				elements := words(strings.Replace(request, " H ", " "+h+" ", 1))
				elements[slices.IndexFunc(elements, func(e []byte) bool { return string(e) == "X" })] = make([]byte, size)
				if got := c.do(elements...); (got.Kind == textframe.Error) != refused || refused && got.Number != 413 {
					t.Errorf("%s with %d bytes on handle %s: got %.40s", request, size, h, got)
				}
			}
		}
	}
}

func TestTransactionWritesLimit(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	h := c.handle("KSREGISTER ks")
	tx := c.handle("BEGIN " + h)
	// Table, key and column take a byte each here, and the timestamp eight.
	put := func(handle string, key, size int) string {
		return c.do(append(words(fmt.Sprintf("SPUT %s t 1 %d 1 c", handle, key)), make([]byte, size-11), nil)...).String()
	}
	const share = limits.TxnWrites / 8
	for key := range 8 {
		if got := put(tx, key, share); got != "+OK" {
			t.Fatalf("value %d: got %s", key, got)
		}
	}
	child := c.handle("BEGIN " + tx)
	if over, same := put(child, 0, share+1), put(child, 0, share); over != "-413" || same != "+OK" {
		t.Fatalf("one byte more got %s, an overwrite %s", over, same)
	}
	c.want("SPUT "+child+" t 2 0 1 c small 1 9 1 c "+strings.Repeat("v", share-11)+" 1", "-413")
	c.want("COMMIT "+child, "+OK")
	c.want("COMMIT "+tx, "+OK")
	c.want("TSIZE "+h+" t", fmt.Sprint(":", 8*(share-9)))
}

func TestDepthAndHandleLimits(t *testing.T) {
	t.Parallel()
	addr := serve(t, servicetest.Start(t), wire.Limits{Handles: limits.TxnDepth + 2}, auth.Open())
	c := dialText(t, addr)
	h := c.handle("KSREGISTER ks")
	outermost := c.handle("BEGIN " + h)
	deepest := outermost
	for range limits.TxnDepth - 1 {
		deepest = c.handle("BEGIN " + deepest)
	}
	c.want("BEGIN "+deepest, "-413")
	spare := c.handle("BEGIN " + h)
	c.want("BEGIN "+h, "-413")
	c.want("BEGIN "+spare, "-413")
	c.want("KSGET ks", "-413")
	c.want("SPUT "+spare+" t 1 k 1 c v 1", "+OK")
	c.want("ABORT "+outermost, "+OK")
	c.handle("BEGIN " + spare)
}

func TestWaitingLimit(t *testing.T) {
	t.Parallel()
	c := dialText(t, serve(t, servicetest.Start(t), wire.Limits{Waiting: 2, Running: 1}, auth.Open()))
	h := c.handle("KSREGISTER ks")
	parent := c.handle("BEGIN " + h)
	child := c.handle("BEGIN " + parent)
	c.send("await", words("AWAIT "+h)...)
	c.send("parked", words("NOTIFY "+parent+" x")...)
	for _, request := range []string{"AWAIT " + h, "BEGIN " + parent, "LOCK " + child + " 0 x"} {
		c.want(request, "-413")
	}
	c.want("COMMIT "+child, "+OK")
	if got := c.receive("parked").String(); got != "+OK" {
		t.Fatalf("got %s", got)
	}
	c.want("LOCK "+parent+" 0 x", "+OK")
}

func TestFrameLimits(t *testing.T) {
	t.Parallel()
	const frame = 6 << 20 // room for the largest value and the most elements
	addr := serve(t, servicetest.Start(t), wire.Limits{Frame: frame}, auth.Open())
	c := dialText(t, addr)
	const framing = len("*2\r\n$4\r\nPROP\r\n$6291456\r\n\r\n")
	for size, want := range map[int]string{frame - framing: "[]", frame - framing + 1: "-413"} {
		if got := c.do([]byte("PROP"), make([]byte, size)).String(); got != want {
			t.Errorf("text frame of %d bytes: got %s", size+framing, got)
		}
	}
	c.want("KSLIST", "[]")
	for count, want := range map[int]string{limits.RequestElements: "-400", limits.RequestElements + 1: "-413"} {
		if got := c.do(make([][]byte, count)...).String(); got != want {
			t.Errorf("%d elements: got %s", count, got)
		}
	}
	c.SendRaw("@early\n*1\n$99999999999\n")
	if got := c.receive("early").String(); got != "-413" {
		t.Errorf("an announced size got %s", got)
	}

	b := dialBinary(t, addr)
	h := b.handle("Register_keyspace", str("ks"))
	for size, want := range map[int]int{limits.Value: statusOK, limits.Value + 1: statusBadRequest} {
		cell := tuple(str("c"), str(strings.Repeat("v", size)), none)
		if got, _ := b.do("Put_columns", h, str("t"), extprot.List(tuple(str("k"), extprot.List(cell)))); got != want {
			t.Errorf("binary value of %d bytes: status %d", size, got)
		}
	}
	for count, want := range map[int]int{limits.RequestElements: statusOK, limits.RequestElements + 1: statusBadRequest} {
		if got, _ := b.do("Watch_keys", h, str("t"), extprot.List(slices.Repeat([][]byte{str("")}, count)...)); got != want {
			t.Errorf("%d list items: status %d", count, got)
		}
	}
	payload := binaryPayload("Get_property", str(""))
	b.SendBytes(binaryFrame(binframe.ID{}, append(payload, make([]byte, frame-len(payload))...)))
	header, _ := binframe.Begin(nil, binframe.ID{}, frame+1)
	if status, _ := b.receive(); status != statusOK {
		t.Errorf("the largest binary frame: status %d", status)
	}
	b.SendBytes(header)
	if status, _ := b.receive(); status != statusBadRequest {
		t.Errorf("a larger one: status %d", status)
	}
	b.ExpectClosed()
}

func TestFullStoreRefusesPutsAndTakesDeletes(t *testing.T) {
	t.Parallel()
	node := servicetest.Start(t, func(cfg *service.Config) { cfg.Node.Quota = 100_000 })
	addr := serve(t, node, wire.Limits{}, auth.Open())
	c := dialText(t, addr)
	h := c.handle("KSREGISTER ks")
	put := func(key string) string {
		return "SPUT " + h + " t 1 " + key + " 1 c " + strings.Repeat("v", 60_000) + " 1"
	}
	c.want(put("a"), "+OK")
	c.want(put("b"), "-507")

	// In binary this is an internal error, which ends the transaction.
	b := dialBinary(t, addr)
	tx := b.handle("Begin", b.handle("Register_keyspace", str("ks")), none)
	if status, _ := b.do("Load", tx, str(string(makeDump(1, 1, 60_000)[4:]))); status != statusInternal {
		t.Errorf("load: status %d", status)
	}
	if status, _ := b.do("Commit", tx); status != statusUnknownHandle {
		t.Errorf("commit after a failed load: status %d", status)
	}

	c.want("KDEL "+h+" t a", "+OK")
	c.want(put("b"), "+OK")
}

func TestTopicsAreNeverLostSilently(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	h := c.handle("KSREGISTER ks")
	c.want("LISTENP "+h+" ''", "+OK")
	// A queue holds 4 MiB, and a topic takes 32 bytes beside its own.
	const fit = 4 << 20 / 4096
	topic := func(i int) []byte { return fmt.Appendf(nil, "%04064d", i) }
	for i := range fit + 1 {
		c.send("notify", []byte("NOTIFY"), []byte(h), topic(i))
	}
	for range fit + 1 {
		c.receive("notify")
	}
	for heard := 0; heard < fit; {
		reply := c.call("AWAIT %s", h)
		if len(reply.Elements) != min(500, fit-heard) {
			t.Fatalf("after %d topics: got %.20s with %d", heard, reply, len(reply.Elements))
		}
		for _, got := range reply.Elements {
			if !bytes.Equal(got, topic(heard)) {
				t.Fatalf("topic %d is out of order", heard)
			}
			heard++
		}
	}
	c.want("AWAIT "+h, "-413")
	c.want("NOTIFY "+h+" again", "+OK")
	c.want("AWAIT "+h, "[again]")
}

func TestFullBudgetCanBeEmptied(t *testing.T) {
	t.Parallel()
	c := dialText(t, serve(t, servicetest.Start(t), wire.Limits{HeldBytes: 1 << 20}, auth.Open()))
	h := c.handle("KSREGISTER ks")
	c.want("LISTEN "+h+" x", "+OK")
	tx := c.handle("BEGIN " + h)
	for size, key := 1<<19, 0; size > 0; key++ {
		if c.call("SPUT %s t 1 %d 1 c %s nil", tx, key, strings.Repeat("v", size)).String() == "-413" {
			size /= 2
		}
	}
	c.want("AWAIT "+h, "-413")
	c.want("NOTIFY "+h+" x", "+OK")
	c.want("AWAIT "+h, "[x]")
	c.want("COMMIT "+tx, "+OK")
	c.want("SPUT "+c.handle("BEGIN "+h)+" t 1 k 1 c "+strings.Repeat("v", 1<<19)+" nil", "+OK")
}

func TestALoginKeepsItsPlaceAmongTheConnections(t *testing.T) {
	t.Parallel()
	addr := serve(t, servicetest.Start(t), wire.Limits{Connections: 1}, auth.Open())
	c := dialText(t, addr)
	c.handle("KSREGISTER ks")
	dial(t, addr).ExpectClosed()
	c.handle("KSREGISTER ks")
}
