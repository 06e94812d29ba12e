package httpapi

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"kvd/service"
	"kvd/store"
)

// Hashes is the reply of /v1/hashes.
type Hashes struct {
	Revision store.Revision `json:"revision"`
	// Equal tells that no two of the members that answered differ.
	Equal   bool         `json:"equal"`
	Members []MemberHash `json:"members"`
}

// MemberHash has a member's hash, or why there is none.
type MemberHash struct {
	ID    string `json:"id"`
	Hash  string `json:"hash,omitempty"`
	Error string `json:"error,omitempty"`
}

// A hash reads the whole store, which may take minutes. So a member computes it
// in the background and is asked again and again: a slow member then looks
// different from a dead one.
const (
	hashTopic = "admin/hash"
	// hashPatience is how long a member holds a question before it says "not yet",
	// and how long it waits to reach the revision.
	hashPatience = time.Second
)

type hashQuestion struct {
	Job      string
	Revision store.Revision
	// Settled names the members that need not answer again.
	Settled []string
}

// hashes compares the members at this node's revision. It needs no quorum.
func (a *API) hashes(r *http.Request) (Hashes, error) {
	q := hashQuestion{Job: rand.Text(), Revision: a.Service.Rev()}
	result := Hashes{Revision: q.Revision, Equal: true}
	for pending := true; pending; {
		if err := r.Context().Err(); err != nil {
			return result, err
		}
		body, err := json.Marshal(q)
		if err != nil {
			return result, err
		}
		ctx, cancel := context.WithTimeout(r.Context(), 3*hashPatience)
		answers := a.Service.Gather(ctx, hashTopic, body)
		cancel()
		pending = false
		for _, answer := range answers {
			member := MemberHash{ID: answer.Node, Hash: string(answer.Body)}
			switch {
			case slices.Contains(q.Settled, member.ID):
				continue
			case answer.Err != nil:
				member.Error = answer.Err.Error()
			case member.Hash == "":
				pending = true
				continue
			}
			result.add(member)
			q.Settled = append(q.Settled, member.ID)
		}
	}
	return result, nil
}

func (h *Hashes) add(member MemberHash) {
	at := 0
	for _, other := range h.Members {
		if other.Hash != "" && member.Hash != "" && other.Hash != member.Hash {
			h.Equal = false
		}
		if other.ID < member.ID {
			at++
		}
	}
	h.Members = slices.Insert(h.Members, at, member)
}

// hasher computes one hash at a time, however many ask.
type hasher struct {
	service *service.Service

	mu     sync.Mutex
	job    *hashJob // the latest
	closed bool
}

type hashJob struct {
	id       string
	snapshot *store.Snapshot
	done     chan struct{}
	hash     string
	err      error
}

// answer returns the hash, or nothing for "ask again".
func (h *hasher) answer(body []byte) ([]byte, error) {
	var q hashQuestion
	if err := json.Unmarshal(body, &q); err != nil || slices.Contains(q.Settled, h.service.Node().Status().Name) {
		return nil, err
	}
	timeout := time.After(hashPatience)
	for h.service.Rev() < q.Revision {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-timeout:
			return nil, fmt.Errorf("it has not reached revision %d", q.Revision)
		}
	}
	job, err := h.running(q)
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

// running returns the job of q, which it starts if need be, or another that has to end first.
func (h *hasher) running(q hashQuestion) (*hashJob, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, errors.New("it is stopping")
	}
	if h.job != nil && (h.job.id == q.Job || !h.job.ended()) {
		return h.job, nil
	}
	snapshot, err := h.service.PinAt(q.Revision)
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

func (h *hasher) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed = true; h.job != nil {
		h.job.snapshot.Release() // which fails its next view
		<-h.job.done
	}
}
