package session

import (
	"strings"

	"kvd/internal/codec"
	"kvd/store"
)

// The kinds of store.Job that a TreeWriter leaves when an entry's budget runs
// out. They are part of the store's format.
const (
	jobEndSession = "e" // session -> a progress; deletes the files that it owned
	jobExpire     = "x" // session -> a progress; repeats a fatal strike
	jobGrant      = "g" // path -> nothing; serves the queue of a lock that is free
	jobEvict      = "v" // origin -> a progress; fails the waiters of a node that is gone
	jobIndex      = "i" // alone -> the next name; enters the sessions that are older than the index
)

// progress says how far a job has got through the members of a group of entries.
type progress struct {
	// upTo leaves out what came after the job began: it is a revision for
	// jobEndSession and jobExpire, and an arrival number for jobEvict.
	upTo uint64
	from string // the member at which to go on
}

func (p progress) encode() []byte { return append(codec.AppendUints(nil, p.upTo), p.from...) }

func decodeProgress(data []byte) progress {
	in := codec.NewReader(data)
	return progress{upTo: in.Uint(), from: string(in.Rest())}
}

// Resume goes on with one of the writer's jobs, for as long as the batch's budget lasts.
func (w *TreeWriter) Resume(b *store.Batch, fx *Effects, job store.Job, saved []byte) {
	kind := string(job[:1])
	subject := strings.TrimPrefix(string(job), kind)
	switch kind {
	case jobEndSession:
		w.removeOwned(b, fx, subject, decodeProgress(saved))
		w.cascade(b, fx)
	case jobExpire:
		overdue := store.Revision(decodeProgress(saved).upTo)
		w.Strike(b, fx, Strike{Name: subject, Cas: overdue, Count: FatalStrikes})
	case jobGrant:
		w.grant(b, fx, subject)
	case jobIndex:
		indexOldSessions(b, string(saved))
	case jobEvict:
		w.failWaiters(b, fx, subject, decodeProgress(saved))
	}
}

// runJob calls step for each member of a group of entries, from p.from on. If step
// returns false, it has done nothing for want of budget, and job is left to go on
// at that member. Otherwise job ends. step may write.
func runJob(
	b *store.Batch, job store.Job, kind byte, group string, p progress, step func(member string) bool,
) {
	for {
		members := firstMembers(&b.View, kind, group, p.from)
		if len(members) == 0 {
			b.EndJob(job)
			return
		}
		for _, member := range members {
			done := step(member)
			if !done {
				p.from = member
				b.PutJob(job, p.encode())
				return
			}
		}
		p.from = members[len(members)-1] + "\x00"
	}
}

// firstMembers returns a few members of a group. They are collected before they
// are worked on, because a write invalidates the cursor.
func firstMembers(v *store.View, kind byte, group, from string) (members []string) {
	const few = 16
	c, memberStart := scanGroup(v, kind, group)
	c.Seek(entryKey(kind, group, from))
	for len(members) < few && c.Next() {
		members = append(members, string(c.Key()[memberStart:]))
	}
	return members
}
