package obig

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"kvd/internal/testutil"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

// inParallel runs work with a connection and a keyspace handle for each of n
// clients, spread over the nodes.
func inParallel(t *testing.T, nodes []string, n int, work func(c *textClient, h string, worker int)) {
	done := make(chan struct{})
	for i := range n {
		go func() {
			defer func() { done <- struct{}{} }()
			c := dialText(t, nodes[i%len(nodes)])
			work(c, c.handle("KSREGISTER ks"), i)
		}()
	}
	for range n {
		<-done
	}
}

// number reads a cell that holds a number, or 0 if it is missing.
func (c *textClient) number(h, key string) int {
	value := c.call("SGETVALD %s t nil 1 %s n", h, key).Elements[2]
	n, _ := strconv.Atoi(string(value))
	return n
}

func TestTransfersUnderLocksLoseNothing(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	const workers, rounds = 6, 5
	inParallel(t, nodes, workers, func(c *textClient, h string, worker int) {
		for done := 0; done < rounds; {
			// Opposite orders bring about deadlocks, whose victims try again.
			tx := c.handle("BEGIN " + h + " RR")
			if got := c.call("LOCK %s 0 %s", tx, []string{"from to", "to from"}[worker%2]).String(); got == "-501" {
				continue
			}
			c.want(fmt.Sprintf("SPUT %s t 2 from 1 n %d nil to 1 n %d nil", tx, c.number(tx, "from")-1, c.number(tx, "to")+1), "+OK")
			c.want("COMMIT "+tx, "+OK")
			done++
		}
	})
	c := dialText(t, nodes[0])
	h := c.handle("KSREGISTER ks")
	if from, to := c.number(h, "from"), c.number(h, "to"); from != -workers*rounds || to != workers*rounds {
		t.Errorf("the balances are %d and %d", from, to)
	}
}

func TestWatchesLetOneWorkerClaimEachTask(t *testing.T) {
	t.Parallel()
	const tasks = 30
	var claims [tasks]atomic.Int32
	inParallel(t, startCluster(t, 3), 6, func(c *textClient, h string, worker int) {
		for task := range tasks {
			tx, key := c.handle("BEGIN "+h), fmt.Sprint("task", task)
			// The read is pipelined behind the watch.
			c.send("watch", words(fmt.Sprintf([]string{"KWATCH %s t %s", "CWATCH %s t 1 %s 1 n", "PWATCH %s t %s"}[worker%3], tx, key))...)
			if c.number(tx, key) != 0 {
				c.want("ABORT "+tx, "+OK")
				continue
			}
			c.want("SPUT "+tx+" t 1 "+key+" 1 n 1 nil", "+OK")
			if c.call("COMMIT %s", tx).String() == "+OK" {
				claims[task].Add(1)
			}
		}
	})
	for task := range claims {
		if n := claims[task].Load(); n != 1 {
			t.Errorf("task %d was claimed %d times", task, n)
		}
	}
}

func TestTransactionsAreListedAcrossNodes(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	holder, waiter, observer := dialText(t, nodes[0]), dialText(t, nodes[1]), dialBinary(t, nodes[2])
	holder.handle("BEGIN " + holder.handle("KSREGISTER other"))
	begin := func(c *textClient) (tx string, id int64) {
		tx = c.handle("BEGIN " + c.handle("KSREGISTER ks"))
		return tx, testutil.Value(strconv.ParseInt(string(c.call("TXID %s", tx).Elements[0]), 10, 32))
	}
	first, firstID := begin(holder)
	second, secondID := begin(waiter)
	holder.want("LOCK "+first+" 0 y x", "+OK")
	holder.want("CDEL "+first+" u k c", "+OK")
	holder.want("SPUT "+first+" t 1 k 1 c v 1", "+OK")
	waiter.send("lock", words("LOCK "+second+" 1 free x")...)
	child := waiter.handle("BEGIN " + second)
	if ids := waiter.call("TXID %s", child).Elements; string(ids[1]) != fmt.Sprint(secondID) || bytes.Equal(ids[0], ids[1]) {
		t.Errorf("the ids of a child of %d are %s", secondID, ids)
	}

	h := observer.handle("Register_keyspace", str("ks"))
	body := observer.must("List_transactions", h)
	for _, want := range []txn.Info{
		{ID: firstID, Held: []txn.Lock{{Name: "x", Exclusive: true}, {Name: "y", Exclusive: true}}},
		{ID: secondID, Wanted: []txn.Lock{{Name: "x"}}, Held: []txn.Lock{{Name: "free"}}},
	} {
		entry := appendTransaction(nil, want)
		at := bytes.Index(body, entry[:8])
		if body[0] != 2 || at < 0 || !bytes.HasPrefix(body[at+16:], entry[16:]) {
			t.Errorf("%+v is not in %x", want, body)
		}
	}
	for id, want := range map[int64][]string{firstID: {"t", "u"}, secondID: nil, -1: nil} {
		if got := observer.must("Changed_tables", h, extprot.Long(id)); !bytes.Equal(got, appendList(nil, want, appendString)) {
			t.Errorf("transaction %d changed %q", id, got)
		}
	}
}

func TestNodeWithoutQuorumSaysSo(t *testing.T) {
	t.Parallel()
	cluster := servicetest.NewCluster(t, 3)
	survivor := (cluster.Leader() + 1) % 3
	c := dialText(t, serve(t, cluster.Nodes[survivor], wire.Limits{}, auth.Open()))
	h := c.handle("KSREGISTER ks")
	holder, waiter, reader := c.handle("BEGIN "+h), c.handle("BEGIN "+h), c.handle("BEGIN "+h+" RR")
	c.want("LISTEN "+h+" x", "+OK")
	c.want("LOCK "+holder+" 0 x", "+OK")
	c.want("KEXIST "+reader+" t k", "[0]")
	c.send("await", words("AWAIT "+h)...)
	c.send("lock", words("LOCK "+waiter+" 0 x")...)
	c.want("KEXIST "+waiter+" t k", "[0]")
	cluster.Stop((survivor + 1) % 3)
	cluster.Stop((survivor + 2) % 3)

	c.send("read", words("KEXIST "+h+" t k")...)
	c.send("write", words("SPUT "+h+" t 1 k 1 c v 1")...)
	for id, want := range map[string][]string{"read": {"-503"}, "write": {"-503", "-504"}, "lock": {"-504"}, "await": {"-413", "-503"}} {
		if got := c.receive(id).String(); !slices.Contains(want, got) {
			t.Errorf("%s: got %s", id, got)
		}
	}
	c.want("ABORT "+waiter, "-400")
	c.want("KEXIST "+reader+" t k", "[0]") // a snapshot needs no quorum
}

func TestStatsCountTraffic(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	h := c.handle("KSREGISTER ks")
	tx := c.handle("BEGIN " + h)
	c.want("SPUT "+tx+" t 1 k 2 a one 1 b two 1", "+OK")
	c.want("COMMIT "+tx, "+OK")
	c.want("SGETVALD "+h+" t nil 1 k a", "[k k one 1]")
	stats := c.call("STATS %s", h)
	stats.Elements = stats.Elements[2:20]
	const want = "[writes 1 reads 1 bytes_written 10 bytes_read 5 columns_written 2 columns_read 1 seeks 0 near_seeks 0 transactions 1]"
	if got := stats.String(); got != want {
		t.Errorf("got %s", got)
	}
	c.want("PROP kvd.revision", "["+c.handle("REV")+"]")
}
