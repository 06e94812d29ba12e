package raftfsm

import (
	"slices"
	"time"

	"kvd/raftfsm/machine"
)

// This file is the proposer's answering of writes: by a receipt, or at a deadline.

// resendBytes is the size of a batch for which it is allowed another resendAfter.
const resendBytes = 4 << 20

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
