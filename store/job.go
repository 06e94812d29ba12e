package store

import "bytes"

// The first bytes of the unversioned entries that the store keeps for itself.
// They are part of its format.
const (
	jobPrefix     = 'j' // a Job -> its progress
	turnPrefix    = 'J' // alone -> the key of the job that had the last turn
	maskPrefix    = 'm' // the first key of a mask -> the rest of it
	overlayPrefix = 'p' // see overlay.key
)

// Job names work that did not fit a Budget, and goes on in later batches. Its
// first byte is its kind, and the rest says what it works on. Jobs are
// unversioned entries, so they outlive a restart and travel with the store.
type Job string

func (j Job) key() []byte { return append([]byte{jobPrefix}, j...) }

// PutJob starts a job, or records how far it has got.
func (b *Batch) PutJob(job Job, progress []byte) {
	b.PutUnversioned(job.key(), progress)
	b.OpenJobs = append(b.OpenJobs, job)
}

// EndJob forgets a job, if there is one of that name.
func (b *Batch) EndJob(job Job) {
	if _, ok := b.JobProgress(job); ok {
		b.DeleteUnversioned(job.key())
		b.EndedJobs = append(b.EndedJobs, job)
	}
}

// JobProgress returns what PutJob last recorded, unless the job has ended.
func (v *View) JobProgress(job Job) ([]byte, bool) { return v.GetUnversioned(job.key()) }

// HasJobs reports whether any job is unfinished.
func (v *View) HasJobs() bool { return v.scanJobs([]byte{jobPrefix}).Next() }

func (v *View) scanJobs(from []byte) *Cursor {
	return v.ScanUnversioned(from, []byte{jobPrefix + 1})
}

// NextJob returns the job whose turn it is. Jobs take turns, so that a short
// one does not wait for the end of a long one.
func (b *Batch) NextJob() (job Job, progress []byte, ok bool) {
	turnKey := []byte{turnPrefix}
	from := []byte{jobPrefix}
	if last, ok := b.GetUnversioned(turnKey); ok {
		from = append(bytes.Clone(last), 0)
	}
	c := b.scanJobs(from)
	if !c.Next() {
		c = b.scanJobs([]byte{jobPrefix})
		if !c.Next() {
			return "", nil, false
		}
	}
	job = Job(c.Key()[1:])
	progress = bytes.Clone(c.Item().Value)
	b.PutUnversioned(turnKey, job.key())
	return job, progress, true
}
