package service_test

import (
	"testing"

	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store/tree"
)

func TestLockOutlivesItsRequestOnlyIfItIsKept(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	for path, keep := range map[string]bool{"/kept": true, "/untold": false} {
		var req service.BlockingRequest
		lock, err := service.Await(t.Context(), func(done func(*service.FileLock, error)) {
			servicetest.Writer(s).LockFile(&req, tree.Op{Path: path, Value: []byte("mine")}, done)
		})
		testutil.Must(t, err)
		want := tree.Missing
		if keep {
			lock.Keep()
			want = lock.Cas
		}
		req.End()
		servicetest.Set(t, s, "/after-the-release", "")
		if _, cas := servicetest.Get(t, s, path); cas != want || lock.Cas == tree.Missing {
			t.Errorf("%s, granted at %d, is at %d", path, lock.Cas, cas)
		}
	}
}
