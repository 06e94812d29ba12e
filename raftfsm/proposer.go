package raftfsm

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

const (
	// batchBytes is the size at which a batch is closed. One command may take it far past this.
	batchBytes = 256 << 10
	// batchCommands closes a batch of tiny commands, such as the releases of a closing
	// connection's transactions. An entry is applied in one turn.
	batchCommands = 2048
	// window is how many batches may be in flight. Writes that arrive meanwhile share the next.
	window = 2
	// queueBytes bounds the writes that wait. Past it they are refused as unavailable.
	// It is more than the front-ends' buffers hold, so that clients are made to wait first.
	queueBytes = 320 << 20
	// probeAge is how long a write that succeeded shows that writes succeed.
	probeAge = time.Second
)

var (
	errOutcomeUnknown = fmt.Errorf(
		"%w: the write was sent, and no quorum confirmed it in time", kverr.ErrUnknown)
	errQueueFull = fmt.Errorf("%w: too many writes wait for a quorum", kverr.ErrUnavailable)
)

// A batch is the commands that share one log entry.
type batch struct {
	commands  []byte
	callbacks []func(machine.Result) // one for each command
	began     time.Time              // when its first command came
	closed    bool                   // it takes no more commands

	// These are set when the batch is first sent, and are the same in every resend.
	seq       uint64
	timestamp int64 // microseconds since 1970
}

// proposerConfig is what the proposer needs from the rest of the node.
type proposerConfig struct {
	self        string // this node's id
	boot, runID uint64 // see machine.Header
	quota       int64
	version     func() int // the cluster's
	quorumWait  time.Duration
	// resendAfter is the time without progress after which the batches in flight count as lost.
	resendAfter time.Duration
	progress    *progressClock

	// requireVersion fails unless the cluster has reached that version.
	requireVersion func(needed int) error
	leader         func() *leaderView
	// submit offers an entry to the local raft, for when this node leads.
	submit func(h machine.Header, entry []byte)
	// dial connects to the leader, for when another node leads.
	dial func(peer.Target) (leaderLink, error)
}

// proposer hands this node's writes to the leader in batches, and answers each
// write when the local state machine has applied it.
//
// Nobody tells the proposer that an entry was lost, and an entry that seems lost
// may still commit. So it keeps every batch until it is applied here, and sends
// all that are in flight again whenever the leader changes, the link breaks or
// nothing has moved for resendAfter. The log may thus hold a batch several times,
// or hold a batch without its predecessor. The state machine sorts that out by
// the header: it remembers the last sequence number that it applied for each
// node and boot, ignores an entry at or below that, and ignores one that skips a
// number. A change of leader then costs a pause, and never a double or reordered
// write. The proposer's half of this contract is:
//
//   - Batches are numbered in the order of their writes, when they are first sent.
//     From then on a batch's commands, number and timestamp never change.
//   - Batches leave the queue only from the front, and every resend starts there.
//   - The batch at the front is sent with Oldest set, which lets it skip numbers.
//     Otherwise a lost batch that has timed out would block its successors forever.
//     Once a successor is applied, the lost batch can no longer be.
//
// A write fails once it has waited for quorumWait with nothing moving: neither the
// queue before it, nor the slow work of progressClock.
//
// A write that fails before its batch has a number has never left this node. It
// gets ErrUnavailable, and is safe to retry. After that it gets ErrUnknown.
type proposer struct {
	proposerConfig
	wake chan struct{} // tells run that there may be something to send
	// wantsNotices asks for an empty frame to the leader, which renews the commit notices.
	wantsNotices atomic.Bool

	mu           sync.Mutex
	batches      []*batch  // not yet applied, oldest first
	inFlight     int       // how many of them have been sent since the last resend began
	queuedBytes  int       // the size of all their commands
	lastSeq      uint64    // the last number given to a batch
	lastSize     int       // the size of that batch, as a guess for the next
	lastProgress time.Time // when the front batch was last sent, or its predecessor removed
	lastReceipt  time.Time // when an entry of this proposer's was last applied
	link         leaderLink
	closed       bool
}

func newProposer(cfg proposerConfig) *proposer {
	return &proposer{proposerConfig: cfg, wake: make(chan struct{}, 1)}
}

// propose queues a command. See Node.Propose.
func (p *proposer) propose(command machine.Command, done func(machine.Result)) {
	if later, ok := command.(machine.LaterCommand); ok {
		if err := p.requireVersion(later.Needs()); err != nil {
			done(machine.Result{Err: err})
			return
		}
	}
	sendable, err := p.enqueue(command, done)
	if err != nil {
		done(machine.Result{Err: err})
		return
	}
	if sendable {
		signal(p.wake)
	}
}

func (p *proposer) proposeAndWait(ctx context.Context, command machine.Command) error {
	answer := make(chan error, 1)
	p.propose(command, func(r machine.Result) { answer <- r.Err })
	return awaitError(ctx, answer)
}

// enqueue adds a command to the open batch. sendable reports that it had to
// start a new batch for that, and that the window has room for it.
func (p *proposer) enqueue(
	command machine.Command, done func(machine.Result),
) (sendable bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false, errNoLeader
	}
	if p.queuedBytes > queueBytes {
		return false, errQueueFull
	}
	if len(p.batches) == 0 || p.batches[len(p.batches)-1].closed {
		p.batches = append(p.batches, &batch{
			commands: make([]byte, 0, min(p.lastSize, batchBytes)),
			began:    time.Now(),
		})
		sendable = len(p.batches) <= window
	}
	b := p.batches[len(p.batches)-1]
	sizeBefore := len(b.commands)
	b.commands = command.Append(b.commands)
	b.callbacks = append(b.callbacks, done)
	b.closed = len(b.commands) >= batchBytes || len(b.callbacks) >= batchCommands
	p.queuedBytes += len(b.commands) - sizeBefore
	return sendable, nil
}

// probe returns nil if a write gets through. It logs a no-op unless one just has,
// so that health checks cost a busy node nothing and an idle one little.
func (p *proposer) probe(ctx context.Context) error {
	p.mu.Lock()
	isFresh := time.Since(p.lastReceipt) < probeAge
	p.mu.Unlock()
	if isFresh {
		return nil
	}
	if err := p.proposeAndWait(ctx, machine.Noop{}); err != nil {
		return fmt.Errorf("%w: writes through this node do not succeed", kverr.ErrUnavailable)
	}
	return nil
}

// requestNotices has a follower renew its commit notices without proposing anything.
func (p *proposer) requestNotices() {
	alreadyWanted := p.wantsNotices.Swap(true)
	if !alreadyWanted {
		signal(p.wake)
	}
}
