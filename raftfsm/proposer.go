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
	// batchBytes closes a batch. One command may take it far past this.
	batchBytes = 256 << 10
	// window is how many batches may be under way; writes that arrive meanwhile share the next.
	window = 2
	// queueBytes bounds the writes that wait. Past it they are refused as unavailable.
	queueBytes = 192 << 20
	// resendAfter is the silence after which a batch, or its link, is taken for lost.
	resendAfter = time.Second
	// resendAllowance is the size that earns a batch another resendAfter.
	resendAllowance = 4 << 20
)

var (
	errOutcomeUnknown = fmt.Errorf("%w: the write was sent, and no quorum confirmed it in time", kverr.ErrUnknown)
	errQueueFull      = fmt.Errorf("%w: too many writes wait for a quorum", kverr.ErrUnavailable)
)

// A batch is the commands that share one log entry.
type batch struct {
	commands []byte
	dones    []func(machine.Result)
	deadline time.Time
	closed   bool
	seq      uint64 // given when it is first sent
	now      int64
}

// proposer hands this node's writes to the leader, in order, and sends them
// again until they are applied here. The state machine drops repeats, so a
// change of leader costs a pause and nothing else.
type proposer struct {
	node *Node
	wake chan struct{}
	// interested asks for an empty frame to the leader, which renews the commit feed.
	interested atomic.Bool

	mu       sync.Mutex
	batches  []*batch // those that have been sent come first
	sent     int      // how many the current link has carried
	queued   int      // bytes in them
	seq      uint64
	progress time.Time // the last send or apply
	link     *peer.Conn
	stopped  bool
	lastSize int
}

func (p *proposer) init(n *Node) { p.node, p.wake = n, make(chan struct{}, 1) }

// Propose logs a command behind all that were proposed here before, and calls
// done, which must not block, once it is applied on this node. Failing that,
// done gets ErrUnavailable or ErrUnknown. The command is not used after Propose returns.
func (n *Node) Propose(command machine.Command, done func(machine.Result)) {
	p := &n.proposer
	p.mu.Lock()
	if p.stopped || p.queued > queueBytes {
		refusal := errQueueFull
		if p.stopped {
			refusal = errNoLeader
		}
		p.mu.Unlock()
		done(machine.Result{Err: refusal})
		return
	}
	if len(p.batches) == 0 || p.batches[len(p.batches)-1].closed {
		p.batches = append(p.batches, &batch{
			commands: make([]byte, 0, min(p.lastSize, batchBytes)), deadline: time.Now().Add(n.cfg.QuorumWait),
		})
		if len(p.batches) <= window {
			defer signal(p.wake)
		}
	}
	b := p.batches[len(p.batches)-1]
	before := len(b.commands)
	b.commands, b.dones = command.Append(b.commands), append(b.dones, done)
	p.queued += len(b.commands) - before
	b.closed = len(b.commands) >= batchBytes
	p.mu.Unlock()
}

// Do is Propose for callers that can wait.
func (n *Node) Do(ctx context.Context, command machine.Command) error {
	answer := make(chan error, 1)
	n.Propose(command, func(r machine.Result) { answer <- r.Err })
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *proposer) run() {
	n := p.node
	for n.ctx.Err() == nil {
		r := n.reign()
		switch r.leader.ID {
		case "":
		case n.id:
			_ = p.feed(r, nil, func(entry []byte) error { n.submit(entry); return nil }) // only a link can fail
			continue
		default:
			if p.forward(r) == nil {
				continue
			}
		}
		select {
		case <-r.over:
		case <-n.ctx.Done():
		case <-time.After(retryInterval):
		}
	}
}

// forward feeds a leader over a link, on which its commit points come back.
func (p *proposer) forward(r *reign) error {
	n := p.node
	link, err := n.network.Dial(r.leader)
	if err != nil {
		return err
	}
	defer n.network.Hangup(link)
	p.setLink(link)
	defer p.setLink(nil)
	if err := link.Send(kindFollow); err != nil {
		return err
	}
	broken := make(chan struct{})
	n.work.Go(func() {
		defer close(broken)
		n.receiveCommits(link)
	})
	return p.feed(r, broken, func(entry []byte) error {
		link.Allow(n.cfg.QuorumWait)
		defer link.Allow(0)
		return link.Send(kindPropose, entry)
	})
}

func (p *proposer) setLink(link *peer.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.link = link
}

// abandonLink interrupts a send to a leader that may never read it.
func (p *proposer) abandonLink() {
	p.mu.Lock()
	link := p.link
	p.mu.Unlock()
	if link != nil {
		p.node.network.Hangup(link)
	}
}

// feed sends every unapplied batch, and then new ones, until the reign or the link ends.
func (p *proposer) feed(r *reign, broken <-chan struct{}, send func(entry []byte) error) error {
	p.mu.Lock()
	p.sent = 0
	p.mu.Unlock()
	for {
		if isRemote := broken != nil; isRemote && p.interested.Swap(false) {
			if err := send(nil); err != nil {
				return err
			}
		}
		for entry := p.next(); entry != nil; entry = p.next() {
			if err := send(entry); err != nil {
				return err
			}
		}
		select {
		case <-p.wake:
		case <-broken:
			return errNoLeader
		case <-r.over:
			return nil
		case <-p.node.ctx.Done():
			return nil
		}
	}
}

// next returns the next entry to send, or nil.
func (p *proposer) next() []byte {
	n := p.node
	p.mu.Lock()
	if p.sent >= min(window, len(p.batches)) {
		p.mu.Unlock()
		return nil
	}
	b, now := p.batches[p.sent], time.Now()
	if b.seq == 0 {
		p.seq++
		b.seq, b.closed, b.now, p.lastSize = p.seq, true, now.UnixMicro(), len(b.commands)
	}
	header := machine.Header{Origin: n.id, Boot: n.Boot(), Seq: b.seq, Oldest: p.sent == 0, Now: b.now, Quota: n.cfg.Quota}
	if p.sent == 0 {
		p.progress = now
	}
	p.sent++
	p.mu.Unlock()
	return header.Seal(b.commands)
}

// take removes the leading batches that fit.
func (p *proposer) take(fits func(*batch) bool) []*batch {
	p.mu.Lock()
	defer p.mu.Unlock()
	count := 0
	for count < len(p.batches) && fits(p.batches[count]) {
		p.queued -= len(p.batches[count].commands)
		count++
	}
	if count == 0 {
		return nil
	}
	taken := slices.Clone(p.batches[:count])
	p.batches, p.sent = slices.Delete(p.batches, 0, count), max(0, p.sent-count)
	p.progress = time.Now()
	if len(p.batches) > p.sent {
		signal(p.wake)
	}
	return taken
}

func (p *proposer) complete(receipts []machine.Receipt) {
	for _, receipt := range receipts {
		for _, b := range p.take(func(b *batch) bool { return b.seq == receipt.Seq }) {
			for i, done := range b.dones {
				done(receipt.Results[i])
			}
		}
	}
}

// skipTo gives up on the batches that a snapshot holds, as their results are not in it.
func (p *proposer) skipTo(seq uint64) {
	fail(p.take(func(b *batch) bool { return b.seq != 0 && b.seq <= seq }))
}

func (p *proposer) expire(now time.Time) {
	fail(p.take(func(b *batch) bool { return !now.Before(b.deadline) }))
	p.mu.Lock()
	stuck := false
	if count := len(p.batches); count > 0 {
		// Later writes deserve a deadline of their own.
		p.batches[count-1].closed = true
		patience := resendAfter * time.Duration(1+len(p.batches[0].commands)/resendAllowance)
		if stuck = p.sent > 0 && now.Sub(p.progress) > patience; stuck {
			p.sent = 0
		}
	}
	p.mu.Unlock()
	if stuck {
		p.abandonLink()
		signal(p.wake)
	}
}

func (p *proposer) close() {
	p.mu.Lock()
	p.stopped = true
	p.mu.Unlock()
	fail(p.take(func(*batch) bool { return true }))
}

func fail(batches []*batch) {
	for _, b := range batches {
		result := machine.Result{Err: errNoLeader}
		if b.seq != 0 {
			result.Err = errOutcomeUnknown
		}
		for _, done := range b.dones {
			done(result)
		}
	}
}
