package service

import (
	"sync"

	"kvd/internal/failpoint"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// A command whose work does not fit its entry's budget leaves a job in the
// replicated state (see store.Budget). The leader drives the jobs, and the
// node that proposed the command holds the reply until they have ended.

// wakeJobs tells runJobs that there may be a job.
func (s *Service) wakeJobs() {
	select {
	case s.jobsDue <- struct{}{}:
	default:
	}
}

// runJobs proposes steps while this node leads and a job is unfinished. It has one
// step in the log at a time, so another write waits for one at most.
func (s *Service) runJobs() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.jobsDue:
		}
		for s.leads() && s.node.Machine().HasJobs() {
			stepped := s.step()
			if !stepped && !s.pauseBeforeRetry() {
				return
			}
		}
	}
}

// step logs one Step and waits for it, unless the disk has yet to take the last ones.
func (s *Service) step() bool {
	if err := failpoint.Hit("jobs/before-step"); err != nil || s.StoreIsCrowded() {
		return false
	}
	// A checkpoint keeps a core busy, so jobs slow down beside it, to leave time for clients.
	if s.node.Store().IsCheckpointing() && !s.pauseBeforeRetry() {
		return false
	}
	return s.node.Do(s.ctx, machine.Step{}) == nil
}

// awaitingJobs returns a proposal's callback that calls done only once the jobs that
// the command has left have ended. A client that hears of a deletion can then count
// on the room that it frees, and cannot pile up jobs faster than they are done.
func (s *Service) awaitingJobs(done func(machine.Result)) func(machine.Result) {
	return func(r machine.Result) {
		if len(r.Jobs) == 0 {
			done(r)
			return
		}
		s.node.ExpectCommits()
		s.afterJobs(r.Jobs, func() { done(r) })
	}
}

// afterJobs calls done once none of the jobs is unfinished. It must be called on
// the goroutine that applies the log, so that no job ends while it looks.
func (s *Service) afterJobs(jobs []store.Job, done func()) {
	for len(jobs) > 0 && !s.isUnfinished(jobs[0]) {
		jobs = jobs[1:]
	}
	if len(jobs) == 0 {
		done()
		return
	}
	s.jobWaits.add(jobs[0], func(ended bool) {
		if ended {
			s.afterJobs(jobs[1:], done)
		} else {
			done()
		}
	})
}

func (s *Service) isUnfinished(job store.Job) (found bool) {
	_ = s.node.Store().View(func(v *store.View) error { // fails only when the store is closed
		_, found = v.JobProgress(job)
		return nil
	})
	return found
}

// jobWaits holds the replies that wait for a job. Each belongs to a running
// request, which is what bounds them. The zero value is empty.
type jobWaits struct {
	mu    sync.Mutex
	byJob map[store.Job][]func(ended bool)
	// While the node is cut off or stopping, nobody waits.
	cutOff, stopping bool
}

func (w *jobWaits) add(job store.Job, resume func(ended bool)) {
	w.mu.Lock()
	if w.cutOff || w.stopping {
		w.mu.Unlock()
		resume(false)
		return
	}
	defer w.mu.Unlock()
	if w.byJob == nil {
		w.byJob = map[store.Job][]func(bool){}
	}
	w.byJob[job] = append(w.byJob[job], resume)
}

func (w *jobWaits) setCutOff(cutOff bool) {
	w.mu.Lock()
	w.cutOff = cutOff
	w.mu.Unlock()
	if cutOff {
		w.abandonAll()
	}
}

func (w *jobWaits) stop() {
	w.mu.Lock()
	w.stopping = true
	w.mu.Unlock()
	w.abandonAll()
}

func (w *jobWaits) busy() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.byJob) > 0
}

// end resumes those that wait for job.
func (w *jobWaits) end(job store.Job) {
	w.mu.Lock()
	waiting := w.byJob[job]
	delete(w.byJob, job)
	w.mu.Unlock()
	for _, resume := range waiting {
		resume(true)
	}
}

// abandonAll ends every wait, when this node may not see the jobs end. The commands
// have been applied, and their jobs will be finished, so they still succeed.
func (w *jobWaits) abandonAll() {
	w.mu.Lock()
	all := w.byJob
	w.byJob = nil
	w.mu.Unlock()
	for _, waiting := range all {
		for _, resume := range waiting {
			resume(false)
		}
	}
}
