package session

import (
	"kvd/internal/codec"
	"kvd/store"
	"kvd/store/tree"
)

// FatalStrikes is the number of strikes that expires a session.
const FatalStrikes = 15

// Strike is a leader's finding that a session is past its deadline.
//
// Only the leader looks at a clock, and it expires sessions through the log. If
// the cluster has been working ever since the client was due to renew, the
// client is at fault, and the leader gives FatalStrikes at once. After an outage
// it cannot tell a dead client from one that had no way to renew. It then gives
// one strike in each of its periodic rounds, which leaves a live client that
// many rounds of a working cluster to renew in.
//
// The count is replicated, rather than kept by the leader, because each new
// leader would otherwise start the grace period again, and repeated elections
// could keep a dead client's locks held for ever.
//
// Strikes count against one Revision of the session. A renewal makes a new one,
// which voids both the strikes so far and any still on their way through the log.
// A plain write to the session's file does not.
type Strike struct {
	Name  string
	Cas   store.Revision // the Revision of the session that was overdue
	Count uint64
}

// Strike counts s against its session, and ends the session at FatalStrikes.
//
// If other commands have used much of the budget, that is left to a job. So a
// session that is not large goes in one step with its files, however many expire.
func (w *TreeWriter) Strike(b *store.Batch, fx *Effects, s Strike) {
	job := store.Job(jobExpire + s.Name)
	postponed := w.strike(b, fx, s)
	if postponed {
		b.PutJob(job, progress{upTo: uint64(s.Cas)}.encode())
	} else {
		b.EndJob(job)
	}
}

func (w *TreeWriter) strike(b *store.Batch, fx *Effects, s Strike) (postponed bool) {
	rev := Revision(&b.View, s.Name)
	if rev == tree.Missing || rev != s.Cas {
		return false
	}
	key := strikesKey(s.Name)
	total := strikesSoFar(&b.View, key, s.Cas) + s.Count
	if total < FatalStrikes {
		b.PutUnversioned(key, codec.AppendUints(nil, uint64(s.Cas), total))
		return false
	}
	if b.Budget.IsLow() {
		return true
	}
	path := Dir + "/" + s.Name
	file, _ := tree.Get(&b.View, path) // Revision has found it
	w.remove(b, fx, path, file)
	w.cascade(b, fx)
	return false
}

// strikesSoFar returns the count at key, or 0 unless that is against the revision rev.
func strikesSoFar(v *store.View, key []byte, rev store.Revision) uint64 {
	entry, ok := v.GetUnversioned(key)
	if !ok {
		return 0
	}
	in := codec.NewReader(entry)
	against := store.Revision(in.Uint())
	count := in.Uint()
	if against != rev {
		return 0
	}
	return count
}
