package servicetest

import (
	"testing"

	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/auth"
	"kvd/store"
	"kvd/store/tree"
)

// Caller returns a caller of s that may do everything.
func Caller(s *service.Service) *service.Caller { return s.NewCaller(auth.Open().Anonymous()) }

// Writer returns a writer, and so a reader, of s.
func Writer(s *service.Service) service.Writer { return testutil.Value(Caller(s).Writer()) }

// SetOp returns the write of a file, whatever its revision.
func SetOp(path, value string) tree.Op {
	return tree.Op{Path: path, Cas: tree.Clobber, Value: []byte(value)}
}

// DeleteOp returns the deletion of a file, whatever its revision.
func DeleteOp(path string) tree.Op {
	return tree.Op{Action: tree.Delete, Path: path, Cas: tree.Clobber}
}

// Write applies ops through s, and returns the revision of the last change.
func Write(t testing.TB, s *service.Service, ops ...tree.Op) store.Revision {
	t.Helper()
	rev, err := service.Await(t.Context(), func(done func(store.Revision, error)) {
		Writer(s).Write(ops, done)
	})
	testutil.Must(t, err)
	return rev
}

// Set writes one file through s, and returns its revision.
func Set(t testing.TB, s *service.Service, path, value string) store.Revision {
	t.Helper()
	return Write(t, s, SetOp(path, value))
}

// StartSession makes a session that never expires.
func StartSession(t testing.TB, s *service.Service, name string) {
	t.Helper()
	_, err := service.Await(t.Context(), func(done func(store.Revision, error)) {
		Writer(s).WriteWithSessions([]tree.Op{SetOp("/session/"+name, "")}, done)
	})
	testutil.Must(t, err)
}

// Latest returns the state of s with every write that was acknowledged before.
func Latest(t testing.TB, s *service.Service) service.State {
	t.Helper()
	state, err := service.Await(t.Context(), Writer(s).Latest)
	testutil.Must(t, err)
	return state
}

// Get reads a file through s, linearizably. A missing one has the revision 0.
func Get(t testing.TB, s *service.Service, path string) (value string, rev store.Revision) {
	t.Helper()
	_, err := Latest(t, s).Get(path, func(file tree.File) {
		value = string(file.Value)
		rev = file.Rev
	})
	testutil.Must(t, err)
	return value, rev
}
