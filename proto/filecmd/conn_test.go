package filecmd

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/tree"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// lineReply encodes the replies of the smallest possible front-end. A request is the
// line "ID COMMAND WORD...". A reply is the id, then "item", "ok" or an error's code,
// and then the fields that the command table names.
type lineReply struct {
	id  string
	cmd *Command
}

func (r lineReply) Started(out *wire.Out)         { r.send(out, "started", nil, Item{}) }
func (r lineReply) Item(out *wire.Out, item Item) { r.send(out, "item", r.cmd.Item, item) }

func (r lineReply) Done(out *wire.Out, result Item, err error) {
	if err != nil {
		r.send(out, fmt.Sprint(Code(err)), nil, result)
		return
	}
	r.send(out, "ok", r.cmd.Result, result)
}

func (r lineReply) send(out *wire.Out, status string, fields []Field, item Item) {
	out.Buf = fmt.Append(out.Buf, r.id, " ", status)
	for _, field := range fields {
		switch field {
		case Path:
			out.Buf = fmt.Appendf(out.Buf, " %s", item.Path)
		case Value:
			out.Buf = fmt.Appendf(out.Buf, " %q", item.Value)
		default:
			out.Buf = fmt.Appendf(out.Buf, " %d", field.Number(item))
		}
	}
	out.Buf = append(out.Buf, '\n')
}

// awaitFile stands for the request that only doozer has, and so has no row in the table.
var awaitFile = &Command{
	Name: "AWAIT", Flow: Waiting, Args: []Field{Path}, Result: []Field{Cas, Value},
	read: func(c ReadCall, a arguments) { c.AwaitFile(a.path) },
}

const outputBudget = 64 << 10

// serveLines takes any name that is not in the table for other.
func serveLines(t *testing.T, s *service.Service, grant auth.Grant, other *Command) (addr string) {
	serve := func(c *wire.Conn) error {
		files := NewConn(c, s.NewCaller(grant))
		for {
			if err := c.NextFrame(); err != nil {
				return err
			}
			line, err := c.ReadLine(1 << 10)
			if err != nil {
				return err
			}
			words := bytes.Fields(line)
			cmd := Lookup(words[1])
			if cmd == nil {
				cmd = other
			}
			request, err := c.Begin(cmd.Name)
			if err != nil {
				return err
			}
			call := Call{Request: request, Reply: lineReply{string(words[0]), cmd}}
			cmd.Run(files, call, words[0], words[2:])
		}
	}
	bounds := wire.Limits{OutputBytes: outputBudget, StallTime: time.Hour}
	return wiretest.Serve(t, wire.Config{Limits: bounds}, wire.Protocol{Serve: serve})
}

func connect(t *testing.T, s *service.Service) *wiretest.Peer {
	addr := serveLines(t, s, auth.Open().Anonymous(), awaitFile)
	return wiretest.Connect(t, addr, wiretest.Lines("\n"))
}

func TestMissingRightIsReportedBeforeBadArguments(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	writes := strings.Fields("SET DEL TXN NOOP CHECKIN ESET ELOCK LOCK")
	readOnly := testutil.Value(auth.Load(auth.Config{RWSecret: "w"})).Anonymous()
	stranger := wiretest.Connect(t, serveLines(t, s, auth.Grant{}, nil), wiretest.Lines("\n"))
	reader := wiretest.Connect(t, serveLines(t, s, readOnly, nil), wiretest.Lines("\n"))
	for _, name := range Names() {
		request := "r " + name + " too many bad words"
		stranger.Ask(request, "r 403")
		if slices.Contains(writes, name) {
			reader.Ask(request, "r 403")
		} else {
			reader.Ask(request, "r 400")
		}
	}
}

func TestSnapshotsBelongToTheirConnectionAndEndInOrder(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	p := connect(t, s).Script(`
		a SET /d/f 0 old  => a ok $old
		b SNAP            => b ok $old 1
		c SET /d/f -1 new => c ok $new
		d SET /d/g 0 new  => d ok ...
		e GET /d/f        => e ok $new "new"
		f STAT /d 1       => f ok -2 1`)
	connect(t, s).Script(`a GET /d/f 1 => a 604`)
	p.Send("a GET /d/f 1", "b WALK /d/* 1", "c DELSNAP 1", "d GET /d/f 1", "e GETDIR /d 1").
		Expect(`a ok $old "old"`, `b item /d/f $old "old"`, "b ok", "c ok", "d 604", "e 604")
}

func TestWatchIsInForceBeforeTheNextRequestAndSilentAfterItsCancel(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	p := connect(t, s)
	p.Send("w WATCH /f", "s SET /f 0 one").Expect("w started")
	replies := []string{p.Reply(), p.Reply()}
	slices.Sort(replies)
	rev := s.Status().Rev
	if want := []string{fmt.Sprint("s ok ", rev), fmt.Sprintf(`w item %d /f %[1]d "one"`, rev)}; !slices.Equal(replies, want) {
		t.Fatalf("got %q, want %q", replies, want)
	}
	p.Script(`
		w WATCH /g       => w 601
		c CANCEL w       => c ok
		s SET /f -1 two  => s ok $rev
		d WATCHED        => d ok $rev`)
	if open := s.Status().Watchers; open != 0 {
		t.Errorf("%d watchers remain", open)
	}
}

func TestAwaitedFileAnswersAtOnceOrAtItsFirstWrite(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	p := connect(t, s).Script(`
		s SET /there 0 v => s ok $cas
		a AWAIT /there   => a ok $cas "v"
		a AWAIT /*       => a 606
		a AWAIT /later`)
	testutil.Eventually(t, "the wait", func() bool { return s.Status().Watchers == 1 })
	servicetest.Write(t, s, servicetest.SetOp("/later", "first"), servicetest.SetOp("/later", "second"))
	p.Expect(`a ok $later "first"`).Script(`r REV => r ok ...`)
}

func TestRefusedCheckinLeavesTheConnectionItsSession(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t, func(cfg *service.Config) { cfg.Lease = time.Hour }) // so no checkin succeeds in time
	servicetest.StartSession(t, s, "taken")
	connect(t, s).Script(`
		e ESET /e 0 v      => e 412
		l ELOCK /l         => l 412
		c CHECKIN mine 0
		x CANCEL c         => x ok
		c CHECKIN taken 0  => c 605
		c CHECKIN bad* 0   => c 606
		e ESET /e 0 v      => e ok $e
		l ELOCK /l         => l ok $l
		d DEL /session/mine -1 => d ok
		g GET /e           => g ok 0 ""
		g GET /l           => g ok 0 ""`)
}

func TestNoWriteButACheckinMakesASession(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t, func(cfg *service.Config) { cfg.Lease = time.Hour })
	connect(t, s).Script(`
		c CHECKIN real 0
		x CANCEL c                                    => x ok
		w SET /session/a 0 1                          => w ok ...
		w TXN SET /session/b 0 1 SET /lock/b 0 b      => w ok ...
		w ESET /session/c 0 1                         => w ok ...
		w LOCK /session/d 1                           => w ok ...
		w ELOCK /session/e 1                          => w ok ...
		w SET /session/real -1 1                      => w ok ...
		d DEL /session/b -1                           => d ok
		g GET /lock/b                                 => g ok $b "b"`)
	sessions, _, err := servicetest.Writer(s).Reader().Sessions("", 10)
	testutil.Must(t, err)
	if len(sessions) != 1 || sessions[0].Name != "real" || sessions[0].Deadline.Before(time.Now()) {
		t.Errorf("the sessions are %+v", sessions)
	}
}

func TestRefusedCheckinsInAPipelineLeaveNoSession(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	servicetest.StartSession(t, s, "taken")
	var requests, replies []string
	for id := range 100 {
		requests = append(requests, fmt.Sprint(id, " CHECKIN taken 0"))
		replies = append(replies, fmt.Sprint(id, " 605"))
	}
	connect(t, s).Send(requests...).Expect(replies...).Ask("e ESET /e 0 v", "e 412")
}

func TestWatchIsNotAcknowledgedOnceItsRightIsGone(t *testing.T) {
	t.Parallel()
	logOutAndWatch := &Command{read: func(c ReadCall, _ arguments) {
		c.conn.caller.SetGrant(auth.Grant{})
		c.Watch("/f", 0)
	}}
	addr := serveLines(t, servicetest.Start(t), auth.Open().Anonymous(), logOutAndWatch)
	wiretest.Connect(t, addr, wiretest.Lines("\n")).Ask("w OTHER", "w 403")
}

func TestLockGoesToTheNextWaiterThatIsStillThere(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	holder := connect(t, s).Script(`l LOCK /l first => l ok $first`)
	connect(t, s).Script(`
		l LOCK /l cancelled
		c CANCEL l => c ok
		n NOOP     => n ok`)
	next := connect(t, s).Script(`
		l LOCK /l next
		n NOOP => n ok`)
	holder.Script(`d DEL /l $first => d ok`)
	next.Script(`
		         => l ok $next
		g GET /l => g ok $next "next"`)
}

func TestStreamsLoseNothingWhenThereIsNoRoom(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	value := strings.Repeat("v", 2*outputBudget)
	second := servicetest.Write(t, s, servicetest.SetOp("/d/0", value), servicetest.SetOp("/d/1", value))
	first := second - 1

	for _, request := range []string{"MONITOR /d/*", fmt.Sprint("WATCH /d/* ", first)} {
		// A hog keeps all the room for output until it is let go.
		hogging := make(chan bool)
		ctx, letGo := context.WithCancel(t.Context())
		hog := &Command{read: func(c ReadCall, _ arguments) {
			c.Request.Post(func(out *wire.Out) {
				hogging <- out.Room(2 * outputBudget)
				<-ctx.Done()
				c.finish(out, Item{}, nil)
			})
		}}
		addr := serveLines(t, s, auth.Open().Anonymous(), hog)
		wiretest.Connect(t, addr, wiretest.Lines("\n")).Send("h HOG")
		if !<-hogging {
			t.Fatal("the hog got no room")
		}

		// The writer sends "started" when it begins to wait for room for the first entry.
		p := wiretest.Connect(t, addr, wiretest.Lines("\n")).Ask("r "+request, "r started")
		letGo()
		for n, cas := range []store.Revision{first, second} {
			want := fmt.Sprintf(" /d/%d %d %q", n, cas, value)
			if got := p.Reply(); !strings.HasSuffix(got, want) {
				t.Fatalf("%s: entry %d is %.40s", request, n, got)
			}
		}
	}
}

func TestStatCountsALargeDirectoryBetweenOtherReplies(t *testing.T) {
	t.Parallel()
	const entries = 3000
	s := servicetest.Start(t)
	ops := make([]tree.Op, entries)
	for i := range ops {
		ops[i].Path = fmt.Sprint("/d/", i)
	}
	writer := testutil.Value(s.NewCaller(auth.Open().Anonymous()).Writer())
	testutil.Value(service.Await(t.Context(), func(done func(store.Revision, error)) {
		writer.Write(ops, done)
	}))

	// "GATE /shut" stops the writer until the reader has come to "GATE /open".
	opened := make(chan struct{})
	gate := &Command{Args: []Field{Path}, read: func(c ReadCall, a arguments) {
		if a.path == "/shut" {
			c.Request.Post(func(*wire.Out) { <-opened })
		} else {
			close(opened)
		}
		c.Succeed(Item{})
	}}
	p := wiretest.Connect(t, serveLines(t, s, auth.Open().Anonymous(), gate), wiretest.Lines("\n"))
	p.Ask("a SNAP", "a ok ... 1").Send("b GATE /shut", "c STAT /d 1", "d GATE /open")
	p.Expect("b ok", "d ok", fmt.Sprint("c ok -2 ", entries))
}

func TestALargeWriteWaitsForTheOnesBeforeIt(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	var first store.Revision // only the reader touches it
	const writes = 8
	applied := make(chan store.Revision, writes) // how many were, when each was proposed
	big := &Command{write: func(c WriteCall, _ arguments) {
		state := c.writer.Reader().Local()
		if first == 0 {
			first = state.Rev()
		}
		testutil.Must(t, c.Request.Charge(1<<20))
		c.Write(tree.Op{Path: "/a", Cas: tree.Clobber})
		applied <- state.Rev() - first
	}}
	p := wiretest.Connect(t, serveLines(t, s, auth.Open().Anonymous(), big), wiretest.Lines("\n"))
	p.SendRaw(strings.Repeat("a BIG\n", writes))
	for i := range writes {
		if got := int(<-applied); got < i-1 {
			t.Fatalf("write %d was proposed when only %d had been applied", i+1, got)
		}
	}
}
