package raftfsm

import (
	"context"
	"fmt"
	"slices"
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
	// window is how many batches may be in flight. Writes that arrive meanwhile share the next.
	window = 2
	// queueBytes bounds the writes that wait. Past it they are refused as unavailable.
	// It is more than the front-ends' buffers hold, so that clients are made to wait first.
	queueBytes = 320 << 20
	// probeAge is how long a write that succeeded shows that writes succeed.
	probeAge = time.Second
	// resendBytes is the size of a batch for which it is allowed another resendAfter.
	resendBytes = 4 << 20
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

// A leaderLink connects a follower's proposer to the leader.
type leaderLink interface {
	// send hands over an entry. An empty one only asks for commit notices.
	send(entry []byte) error
	// receiveNotices handles commit notices, and returns when the link has failed or is closed.
	receiveNotices()
	// close interrupts the other two. Any goroutine may call it, any number of times.
	close()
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

	leader func() *leaderView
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
	b.closed = len(b.commands) >= batchBytes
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

// run sends batches to one leader after another, until ctx ends.
func (p *proposer) run(ctx context.Context) {
	for ctx.Err() == nil {
		view := p.leader()
		var err error
		switch view.leader.ID {
		case "":
			err = errNoLeader
		case p.self:
			err = p.sendToSelf(ctx, view)
		default:
			err = p.sendToLeader(ctx, view)
		}
		if err == nil {
			continue
		}
		select {
		case <-view.ended:
		case <-ctx.Done():
		case <-time.After(retryInterval):
		}
	}
}

func (p *proposer) sendToSelf(ctx context.Context, view *leaderView) error {
	return p.sendBatches(ctx, view, nil, func(entry []byte) error {
		header, _, err := machine.Unseal(entry)
		if err == nil {
			p.submit(header, entry)
		}
		return err
	})
}

func (p *proposer) sendToLeader(ctx context.Context, view *leaderView) error {
	link, err := p.dial(view.leader)
	if err != nil {
		return err
	}
	p.setLink(link)
	broken := make(chan struct{})
	go func() {
		defer close(broken)
		link.receiveNotices()
	}()
	err = p.sendBatches(ctx, view, broken, link.send)
	p.setLink(nil)
	link.close()
	<-broken
	return err
}

func (p *proposer) setLink(link leaderLink) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.link = link
}

// closeLink interrupts a send to a leader that may never read it.
func (p *proposer) closeLink() {
	p.mu.Lock()
	link := p.link
	p.mu.Unlock()
	if link != nil {
		link.close()
	}
}

// sendBatches sends the queue from its front, and new batches as the window
// allows. It returns nil when the view or ctx ends, and an error when the link
// fails. broken is closed on such a failure; it is nil if this node is the leader.
func (p *proposer) sendBatches(
	ctx context.Context, view *leaderView, broken <-chan struct{}, send func(entry []byte) error,
) error {
	p.mu.Lock()
	p.inFlight = 0
	p.mu.Unlock()
	isFollower := broken != nil
	for {
		if isFollower {
			if err := p.sendNoticeRequest(send); err != nil {
				return err
			}
		}
		if err := p.fillWindow(send); err != nil {
			return err
		}
		select {
		case <-p.wake:
		case <-broken:
			return errNoLeader
		case <-view.ended:
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}

// sendNoticeRequest sends the empty frame that requestNotices asked for, if it did.
func (p *proposer) sendNoticeRequest(send func(entry []byte) error) error {
	wanted := p.wantsNotices.Swap(false)
	if !wanted {
		return nil
	}
	return send(nil)
}

func (p *proposer) fillWindow(send func(entry []byte) error) error {
	for {
		entry := p.nextEntry()
		if entry == nil {
			return nil
		}
		if err := send(entry); err != nil {
			return err
		}
	}
}

// nextEntry counts the next batch as in flight and returns its log entry. It
// returns nil if the window is full or no batch is left.
func (p *proposer) nextEntry() []byte {
	p.mu.Lock()
	if p.inFlight >= min(window, len(p.batches)) {
		p.mu.Unlock()
		return nil
	}
	b := p.batches[p.inFlight]
	now := time.Now()
	if b.seq == 0 {
		p.mergeLocked(p.inFlight)
		p.lastSeq++
		p.lastSize = len(b.commands)
		b.seq = p.lastSeq
		b.timestamp = now.UnixMicro()
		b.closed = true
	}
	isOldest := p.inFlight == 0
	if isOldest {
		p.lastProgress = now
	}
	p.inFlight++
	p.mu.Unlock()

	// The batch no longer changes, so it is copied without the lock.
	header := machine.Header{
		Version: p.version(),
		Origin:  p.self,
		Boot:    p.boot,
		Run:     p.runID,
		Seq:     b.seq,
		Oldest:  isOldest,
		Now:     b.timestamp,
		Quota:   p.quota,
	}
	return header.Seal(b.commands)
}

// mergeLocked adds to the unsent batch at i those behind it that have its deadline.
// tick starts a new batch ten times a second, and a slow disk takes fewer than that.
func (p *proposer) mergeLocked(i int) {
	b := p.batches[i]
	end := i + 1
	for ; end < len(p.batches); end++ {
		next := p.batches[end]
		if next.began.After(p.lastReceipt) || len(b.commands)+len(next.commands) > batchBytes {
			break
		}
		b.commands = append(b.commands, next.commands...)
		b.callbacks = append(b.callbacks, next.callbacks...)
	}
	p.batches = slices.Delete(p.batches, i+1, end)
}

// removeWhile removes batches from the front of the queue for as long as they
// match, and returns them. The caller must answer their writes.
func (p *proposer) removeWhile(matches func(*batch) bool) []*batch {
	p.mu.Lock()
	defer p.mu.Unlock()
	count := 0
	for count < len(p.batches) && matches(p.batches[count]) {
		p.queuedBytes -= len(p.batches[count].commands)
		count++
	}
	if count == 0 {
		return nil
	}
	removed := slices.Clone(p.batches[:count])
	p.batches = slices.Delete(p.batches, 0, count)
	p.inFlight = max(0, p.inFlight-count)
	p.lastProgress = time.Now()
	if len(p.batches) > p.inFlight {
		signal(p.wake)
	}
	return removed
}

// recognizes reports whether the receipts are for entries that this proposer sent.
// A process that was put back together with its memory, from a VM snapshot, has the
// Run of the lost one. It has not sent the same numbers at the same microsecond.
func (p *proposer) recognizes(receipts []machine.Receipt) bool {
	if len(receipts) == 0 {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, receipt := range receipts {
		differs := func(b *batch) bool { return b.seq == receipt.Seq && b.timestamp != receipt.Now }
		numbered := p.batches[:min(window, len(p.batches))]
		if receipt.Seq > p.lastSeq || slices.ContainsFunc(numbered, differs) {
			return false
		}
	}
	return true
}

// isBehind reports whether applied, an entry in this node's name, is later than any that it sent.
func (p *proposer) isBehind(applied machine.Progress) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return applied.Boot > p.boot || (applied.Boot == p.boot && applied.Seq > p.lastSeq)
}

// complete answers the writes that the state machine has applied. A receipt for
// a batch that has timed out meanwhile is ignored.
func (p *proposer) complete(receipts []machine.Receipt) {
	if len(receipts) > 0 {
		p.mu.Lock()
		p.lastReceipt = time.Now()
		p.mu.Unlock()
	}
	for _, receipt := range receipts {
		applied := p.removeWhile(func(b *batch) bool { return b.seq == receipt.Seq })
		for _, b := range applied {
			for i, done := range b.callbacks {
				done(receipt.Results[i])
			}
		}
	}
}

// skipTo fails the batches up to seq, which an installed snapshot covers. The
// snapshot does not hold their results.
func (p *proposer) skipTo(seq uint64) {
	covered := p.removeWhile(func(b *batch) bool { return b.seq != 0 && b.seq <= seq })
	failBatches(covered)
}

// tick fails the batches whose deadline has passed, and starts a resend if one is due.
func (p *proposer) tick(now time.Time) {
	expired := p.removeWhile(func(b *batch) bool { return !now.Before(p.deadlineLocked(b)) })
	failBatches(expired)

	p.mu.Lock()
	if len(p.batches) > 0 {
		// A batch has one deadline, so later writes must start another to get their full time.
		p.batches[len(p.batches)-1].closed = true
	}
	stalled := p.stalledLocked(now)
	if stalled {
		p.inFlight = 0
	}
	p.mu.Unlock()

	if stalled {
		p.closeLink()
		signal(p.wake)
	}
}

// deadlineLocked returns when a batch fails, if nothing moves until then.
func (p *proposer) deadlineLocked(b *batch) time.Time {
	waitingSince := latest(b.began, p.lastReceipt)
	nothingSent := p.batches[0].seq == 0
	if nothingSent {
		return waitingSince.Add(p.quorumWait) // no slow work is for these writes
	}
	return p.progress.deadline(waitingSince, p.quorumWait)
}

// stalledLocked reports whether the front batch has been in flight for too long.
func (p *proposer) stalledLocked(now time.Time) bool {
	if p.inFlight == 0 {
		return false
	}
	limit := p.resendAfter * time.Duration(1+len(p.batches[0].commands)/resendBytes)
	return now.Sub(latest(p.lastProgress, p.progress.last())) > limit
}

// close fails every waiting write, and all later ones.
func (p *proposer) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	waiting := p.removeWhile(func(*batch) bool { return true })
	failBatches(waiting)
}

func failBatches(batches []*batch) {
	for _, b := range batches {
		result := machine.Result{Err: errNoLeader}
		if b.seq != 0 {
			result.Err = errOutcomeUnknown
		}
		for _, done := range b.callbacks {
			done(result)
		}
	}
}
