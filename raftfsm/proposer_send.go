package raftfsm

import (
	"context"
	"slices"
	"time"

	"kvd/raftfsm/machine"
)

// This file is the proposer's sending of batches to the leader.

// A leaderLink connects a follower's proposer to the leader.
type leaderLink interface {
	// send hands over an entry. An empty one only asks for commit notices.
	send(entry []byte) error
	// receiveNotices handles commit notices, and returns when the link has failed or is closed.
	receiveNotices()
	// close interrupts the other two. Any goroutine may call it, any number of times.
	close()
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
		tooLarge := len(b.commands)+len(next.commands) > batchBytes
		tooMany := len(b.callbacks)+len(next.callbacks) > batchCommands
		if next.began.After(p.lastReceipt) || tooLarge || tooMany {
			break
		}
		b.commands = append(b.commands, next.commands...)
		b.callbacks = append(b.callbacks, next.callbacks...)
	}
	p.batches = slices.Delete(p.batches, i+1, end)
}
