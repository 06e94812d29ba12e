package raftfsm

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/raftfsm/machine"
)

// roomWait is how long a write waits for room while no other write finishes. It is
// well below the silence for which a node loses its locks, as its heartbeats wait too.
const roomWait = 3 * time.Second

// urgentWait is how long an urgent command waits for its source's earlier writes to find
// room. It is well below the time that a session has for a check-in.
const urgentWait = time.Second

// A Source is a sender whose commands must keep their order, such as a
// connection. The zero value is ready for use with one Node.
type Source struct {
	held []*heldCommand // oldest first; guarded by the gate's mu
}

// Admission says how a command stands to the room on the disks.
type Admission struct {
	// Size is how many bytes of data the command adds. With 0 it is never refused for room.
	Size int64
	// Source is the command's sender, or nil.
	Source *Source
	// Independent says that the command need not follow those of other sources. With
	// Size 0 it passes those that wait for room. It needs a Source.
	Independent bool
	// Urgent says that an independent command of Size 0 cannot wait for long. It still
	// follows its source's earlier commands. So these go first if they are independent,
	// and are refused if they have found no room within urgentWait.
	Urgent bool
}

// writeGate stands before the proposer, and keeps back writes that some disk has no
// room for. Every write fills every disk, so it goes by the tightest. It decides before
// a write is logged, so that what the state machine does depends on no disk.
//
// A busy node lacks room that it is about to get back: its changes count double
// until they are saved, and its log is trimmed only after that. So a write is refused
// at once only if it would not fit even then. Otherwise the gate holds it, and the
// commands behind it, until it fits, turns out not to, or has waited for roomWait.
type writeGate struct {
	propose func(machine.Command, func(machine.Result))
	// stale is signalled when the room should be worked out anew.
	stale chan struct{}
	// wake tells run that the first held command may have its answer.
	wake chan struct{}

	mu       sync.Mutex
	room     clusterRoom
	inFlight int64 // admitted, and not yet finished
	finished int64 // all that was ever admitted and has finished
	counted  int64 // the part of finished that room accounts for
	refused  uint64

	held      list.List      // of *heldCommand, oldest first
	heldBytes int            // their size, which queueBytes bounds
	urgent    []*heldCommand // the urgent ones among them, oldest first
	// lastFinish is when an admitted write last finished, and lastOutage when one
	// last did so for want of a quorum.
	lastFinish, lastOutage time.Time
	// vainSize is the size of a write that has waited in vain, or 0. Until there is room
	// for it none as large waits, so a wrong forecast does not slow every refusal.
	vainSize int64
	closed   bool
}

// A heldCommand is a copy of a command that waits at the gate.
type heldCommand struct {
	Admission
	machine.Copied
	done  func(machine.Result)
	since time.Time
	place *list.Element // in the gate's held
}

func newWriteGate(propose func(machine.Command, func(machine.Result))) *writeGate {
	return &writeGate{
		propose: propose,
		stale:   make(chan struct{}, 1),
		wake:    make(chan struct{}, 1),
	}
}

// submit implements Node.ProposeIfRoom.
func (g *writeGate) submit(command machine.Command, a Admission, done func(machine.Result)) {
	g.mu.Lock()
	var admitted bool
	var err error
	if g.isNextLocked(a) {
		admitted, err = g.admitLocked(a.Size)
	}
	if !admitted && err == nil {
		err = g.holdLocked(command, a, done)
	}
	g.mu.Unlock()

	switch {
	case err != nil:
		done(machine.Result{Err: err})
	case admitted:
		g.pass(command, a.Size, done)
	}
}

// isNextLocked reports whether no held command has to go before a new one.
func (g *writeGate) isNextLocked(a Admission) bool {
	return g.held.Len() == 0 || (a.Independent && a.Size == 0 && len(a.Source.held) == 0)
}

// admitLocked counts a write as in flight if it fits, and fails if it is not going
// to. A write that gets neither answer should wait.
func (g *writeGate) admitLocked(size int64) (admitted bool, err error) {
	if size == 0 {
		return true, nil
	}
	left := g.room.now.writable - (g.finished - g.counted)
	// This node cannot see what the others have in flight, so each takes only its share.
	share := left / g.room.origins
	switch {
	case g.inFlight+size <= left && g.inFlight <= share:
		g.inFlight += size
		return true, nil
	case size > g.room.soon.writable:
		return false, g.refuseLocked(g.room.soon)
	case g.vainSize > 0 && size >= g.vainSize:
		return false, g.refuseLocked(g.room.now)
	default:
		return false, nil
	}
}

func (g *writeGate) refuseLocked(disk tightestDisk) error {
	g.refused++
	return fmt.Errorf("%w: the disk of %s is nearly full", kverr.ErrFull, disk.name)
}

func (g *writeGate) holdLocked(
	command machine.Command, a Admission, done func(machine.Result),
) error {
	if g.closed {
		return errNoLeader
	}
	if g.heldBytes > queueBytes {
		return errQueueFull
	}
	c := &heldCommand{Admission: a, Copied: machine.Copy(command), done: done, since: time.Now()}
	c.place = g.held.PushBack(c)
	g.heldBytes += c.Len()
	if a.Source != nil {
		a.Source.held = append(a.Source.held, c)
	}
	if a.Urgent {
		g.urgent = append(g.urgent, c)
		signal(g.wake)
	}
	if g.held.Len() == 1 {
		signal(g.stale)
		signal(g.wake)
	}
	return nil
}

// pass proposes a command that has been admitted.
func (g *writeGate) pass(command machine.Command, size int64, done func(machine.Result)) {
	if size == 0 {
		g.propose(command, done)
		return
	}
	g.propose(command, func(r machine.Result) {
		g.finish(size, r.Err)
		done(r)
	})
}

func (g *writeGate) finish(size int64, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inFlight -= size
	g.finished += size
	if g.finished-g.counted > g.room.now.writable/(4*g.room.origins) {
		signal(g.stale)
	}
	if g.held.Len() == 0 {
		return
	}
	g.lastFinish = time.Now()
	if errors.Is(err, kverr.ErrUnavailable) || errors.Is(err, kverr.ErrUnknown) {
		g.lastOutage = g.lastFinish
	}
	signal(g.wake)
}

// run lets the held commands go, in order. When ctx ends it fails those that must still wait.
func (g *writeGate) run(ctx context.Context) {
	for ctx.Err() == nil {
		var tick <-chan time.Time
		if g.isHolding() {
			tick = NextTick(tickInterval)
		}
		select {
		case <-g.wake:
		case <-tick:
		case <-ctx.Done():
		}
		g.release()
	}
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.release()
}

// release proposes or fails held commands, until the rest must go on waiting.
// Each stays in the queue until the proposer has it, so that no later one gets there first.
func (g *writeGate) release() {
	for {
		c, err := g.judgeNext()
		if c == nil {
			return
		}
		if err == nil {
			g.pass(c, c.Size, c.done)
		}
		g.drop(c)
		if err != nil {
			c.done(machine.Result{Err: err})
		}
	}
}

// judgeNext returns a held command that is admitted, or one with the error that it
// fails with. It returns nil if all must go on waiting.
func (g *writeGate) judgeNext() (*heldCommand, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.held.Len() == 0 {
		return nil, nil
	}
	first := g.held.Front().Value.(*heldCommand)
	if g.closed || first.since.Before(g.lastOutage) {
		return first, errNoLeader
	}
	c, err := g.judgeBeforeUrgentLocked()
	if c != nil {
		return c, err
	}
	admitted, err := g.admitLocked(first.Size)
	if admitted || err != nil {
		return first, err
	}
	// The proposer bounds the wait for the writes in flight.
	if g.inFlight > 0 || time.Since(latest(first.since, g.lastFinish)) < roomWait {
		return nil, nil
	}
	g.vainSize = first.Size
	return first, g.refuseLocked(g.room.now)
}

// judgeBeforeUrgentLocked is judgeNext for the first command of the source that has
// the oldest urgent one.
func (g *writeGate) judgeBeforeUrgentLocked() (*heldCommand, error) {
	for len(g.urgent) > 0 {
		urgent := g.urgent[0]
		c := urgent.Source.held[0]
		if c.Independent {
			admitted, err := g.admitLocked(c.Size)
			if admitted || err != nil {
				return c, err
			}
		}
		if time.Since(urgent.since) < urgentWait {
			return nil, nil
		}
		if c.Size > 0 {
			return c, g.refuseLocked(g.room.now)
		}
		g.urgent = withoutFirst(g.urgent) // c can neither go first nor be refused
	}
	return nil, nil
}

// drop forgets a command, which is the first that its source has at the gate.
func (g *writeGate) drop(c *heldCommand) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.held.Remove(c.place)
	g.heldBytes -= c.Len()
	if c.Source != nil {
		c.Source.held = withoutFirst(c.Source.held)
	}
	if len(g.urgent) > 0 && g.urgent[0] == c {
		g.urgent = withoutFirst(g.urgent)
	}
}

func withoutFirst(commands []*heldCommand) []*heldCommand {
	commands[0] = nil
	return commands[1:]
}

func (g *writeGate) isHolding() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.held.Len() > 0
}

// update replaces the room with what measure finds.
func (g *writeGate) update(measure func() clusterRoom) {
	g.mu.Lock()
	finishedBefore := g.finished
	g.mu.Unlock()

	room := measure()

	g.mu.Lock()
	defer g.mu.Unlock()
	g.room = room
	g.counted = finishedBefore
	if room.now.writable >= g.vainSize {
		g.vainSize = 0
	}
	if g.held.Len() > 0 {
		signal(g.wake)
	}
}

func (g *writeGate) state() (room clusterRoom, refused uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.room, g.refused
}
