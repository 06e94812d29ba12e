package machine

import (
	"kvd/internal/version"
	"kvd/session"
	"kvd/store"
)

// Step gives the unfinished jobs one more budget of work. The leader proposes one
// after another for as long as HasJobs says so, and other entries come in between.
type Step struct{}

// Append implements Command.
func (Step) Append(buf []byte) []byte { return append(buf, kindStep) }

// Needs implements LaterCommand.
func (Step) Needs() int { return version.Steps }

// jobsPerStep bounds the jobs that one Step finishes. One that has nothing left to do
// takes no budget.
const jobsPerStep = 256

// newBudget returns the budget of one entry. Before version.Steps there are no
// jobs, and an entry does all its work at once.
func (m *Machine) newBudget() store.Budget {
	if m.version < version.Steps {
		return store.Budget{}
	}
	return store.NewBudget()
}

// step applies a Step. It resumes one job after another, until one stays unfinished.
func (m *Machine) step(b *store.Batch) {
	b.Budget = m.newBudget()
	for range jobsPerStep {
		job, progress, ok := b.NextJob()
		if !ok {
			return
		}
		switch {
		case job[0] == store.SweepJob:
			b.Sweep(job, progress)
		case job[0] == store.OverlayJob:
			b.WriteOverlay(job)
		case session.IsTxnLockJob(job):
			m.txnLocks.Resume(b, &m.fx.Effects, job, progress)
		default:
			m.treeWriter.Resume(b, &m.fx.Effects, job, progress)
		}
		if _, unfinished := b.JobProgress(job); unfinished {
			return
		}
	}
}

// HasJobs reports whether a Step has anything to do.
func (m *Machine) HasJobs() (found bool) {
	_ = m.store.View(func(v *store.View) error { // fails only when the store is closed
		found = v.HasJobs()
		return nil
	})
	return found
}
