package service

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"kvd/store"
)

// A hash reads the whole store, which may take minutes. So a member computes it
// in the background and is asked again and again: a slow member then looks
// different from a dead one.
const (
	hashTopic = "admin/hash"
	// hashPatience is how long a member holds a question before it says "not yet",
	// and how long it waits to reach the revision.
	hashPatience = time.Second
)

// Hashes compares the members' stores at one revision.
type Hashes struct {
	Revision store.Revision
	Members  []MemberHash // by name
}

// MemberHash has a member's hash, or why there is none.
type MemberHash struct {
	Name string
	Hash string
	Err  error
}

// Equal reports that no two of the members that answered differ.
func (h Hashes) Equal() bool {
	distinct := map[string]bool{}
	for _, m := range h.Members {
		if m.Hash != "" {
			distinct[m.Hash] = true
		}
	}
	return len(distinct) <= 1
}

// hashQuestion is the body of the inquiry, in JSON.
type hashQuestion struct {
	Job      string
	Revision store.Revision
	// Settled names the members that need not answer again.
	Settled []string
}

// Hashes has every member hash its store as of this node's revision. It needs no quorum.
func (r Reader) Hashes(ctx context.Context) (Hashes, error) {
	q := hashQuestion{Job: rand.Text(), Revision: r.service.revision()}
	result := Hashes{Revision: q.Revision}
	for pending := true; pending; {
		answers, err := r.askForHashes(ctx, q)
		if err != nil {
			return Hashes{}, err
		}
		pending = false
		for _, answer := range answers {
			if slices.Contains(q.Settled, answer.Node) {
				continue
			}
			if answer.Err == nil && len(answer.Body) == 0 {
				pending = true
				continue
			}
			member := MemberHash{Name: answer.Node, Hash: string(answer.Body), Err: answer.Err}
			result.Members = append(result.Members, member)
			q.Settled = append(q.Settled, answer.Node)
		}
	}
	slices.SortFunc(result.Members, func(a, b MemberHash) int {
		return cmp.Compare(a.Name, b.Name)
	})
	return result, nil
}

func (r Reader) askForHashes(ctx context.Context, q hashQuestion) ([]Answer, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	body, err := json.Marshal(q)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*hashPatience)
	defer cancel()
	return r.Inquire(ctx, hashTopic, body), nil
}

// answerHash returns this node's hash, or nothing for "ask again".
func (s *Service) answerHash(body []byte) ([]byte, error) {
	var q hashQuestion
	if err := json.Unmarshal(body, &q); err != nil {
		return nil, err
	}
	if slices.Contains(q.Settled, s.cfg.Node.Name) {
		return nil, nil
	}
	timeout := time.After(hashPatience)
	for s.revision() < q.Revision {
		select {
		case <-time.After(retryPause):
		case <-timeout:
			return nil, fmt.Errorf("it has not reached revision %d", q.Revision)
		}
	}
	job, err := s.hasher.jobFor(s.node.Store(), q)
	if err != nil {
		return nil, err
	}
	select {
	case <-job.done:
		if job.id == q.Job {
			return []byte(job.hash), job.err
		}
	case <-timeout:
	}
	return nil, nil
}

// hasher computes one hash at a time, however many ask.
type hasher struct {
	mu     sync.Mutex
	job    *hashJob // the latest
	closed bool
}

type hashJob struct {
	id       string
	snapshot *store.Snapshot
	done     chan struct{} // closed once hash and err are set
	hash     string
	err      error
}

// jobFor returns the job of q, which it starts if need be. While the job of another
// question runs, it returns that one.
func (h *hasher) jobFor(st *store.Store, q hashQuestion) (*hashJob, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, errors.New("it is stopping")
	}
	if h.job != nil && (h.job.id == q.Job || !h.job.ended()) {
		return h.job, nil
	}
	snapshot, err := st.PinAt(q.Revision)
	if err != nil {
		return nil, err
	}
	job := &hashJob{id: q.Job, snapshot: snapshot, done: make(chan struct{})}
	h.job = job
	go func() {
		defer close(job.done)
		defer snapshot.Release()
		job.hash, job.err = snapshot.Hash()
	}()
	return job, nil
}

func (j *hashJob) ended() bool {
	select {
	case <-j.done:
		return true
	default:
		return false
	}
}

// close gives up a hash that is being computed, and waits for its goroutine.
func (h *hasher) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	if h.job != nil {
		h.job.snapshot.Release() // which fails the job's next view
		<-h.job.done
	}
}
