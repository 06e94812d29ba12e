package service_test

import (
	"errors"
	"reflect"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/wire/wiretest"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/tree"
)

const (
	writerRole = `{"role": "writer", "password": "w", "perms": ["Full_access"]}`
	readerRole = `{"role": "reader", "password": "r", "perms": ["Read_only"]}`
)

func login(t *testing.T, roles *auth.Roles, name, password string) auth.Grant {
	t.Helper()
	grant, err := roles.Login(t.Context(), "127.0.0.1:1", name, password)
	testutil.Must(t, err)
	return grant
}

// admissions returns whether the caller may read, write and administer.
func admissions(t *testing.T, c *service.Caller) (admitted [3]bool) {
	_, readErr := c.Reader()
	_, writeErr := c.Writer()
	_, operateErr := c.Operator()
	for i, err := range []error{readErr, writeErr, operateErr} {
		if err != nil && !errors.Is(err, kverr.ErrDenied) {
			t.Fatal(err)
		}
		admitted[i] = err == nil
	}
	return admitted
}

func TestCallerIsAdmittedByItsGrant(t *testing.T) {
	t.Parallel()
	roles, _ := wiretest.Roles(t, "["+writerRole+","+readerRole+"]")
	s := servicetest.Start(t)
	caller := s.NewCaller(roles.Anonymous())
	want := func(when string, want [3]bool) {
		t.Helper()
		if got := admissions(t, caller); got != want {
			t.Errorf("%s: may read, write and administer: %v, want %v", when, got, want)
		}
	}
	want("before a login", [3]bool{false, false, false})
	if rev, err := service.Await(t.Context(), caller.Revision); err != nil || rev == 0 {
		t.Errorf("a stranger got revision %d, %v", rev, err)
	}
	caller.AddGrant(login(t, roles, "writer", "w"))
	want("as a writer", [3]bool{true, true, true})
	caller.AddGrant(login(t, roles, "reader", "r"))
	want("after adding a reader's grant", [3]bool{true, true, true})
	caller.SetGrant(login(t, roles, "reader", "r"))
	want("as a reader", [3]bool{true, false, false})
}

func TestNoOtherPackageCanMakeAnAdmission(t *testing.T) {
	admissions := []reflect.Type{
		reflect.TypeFor[service.Reader](), reflect.TypeFor[service.Writer](), reflect.TypeFor[service.Operator](),
	}
	for i, admission := range admissions {
		for field := range admission.Fields() {
			if field.IsExported() {
				t.Errorf("anyone can set %s.%s", admission, field.Name)
			}
		}
		for _, lesser := range admissions[:i] {
			if lesser.ConvertibleTo(admission) {
				t.Errorf("%s converts to %s", lesser, admission)
			}
		}
	}
}

func TestWhatWaitsOrStreamsEndsWithItsRole(t *testing.T) {
	t.Parallel()
	roles, rewrite := wiretest.Roles(t, "["+readerRole+"]")
	s := servicetest.Start(t)
	reader := testutil.Value(s.NewCaller(login(t, roles, "reader", "r")).Reader())
	rev := servicetest.Set(t, s, "/d/a", "1")

	listing, err := reader.Local().ListNames("/d", service.Page{})
	testutil.Must(t, err)
	defer listing.Close()
	watch := startWatch(t, reader, "/d/*", service.WatchOptions{})
	req := &waitingRequest{waits: make(chan struct{})}
	defer req.End()
	reached := make(chan error, 1)
	// So far ahead that the revision does not advance by itself.
	const ahead = 100
	reader.AtRevision(req, rev+ahead, func(_ service.State, err error) { reached <- err })
	<-req.waits

	rewrite("[" + writerRole + "]")
	var ops []tree.Op
	for range ahead {
		ops = append(ops, servicetest.SetOp("/d/a", "secret"))
	}
	servicetest.Write(t, s, ops...)
	leak := func(entry service.Entry) service.Verdict {
		t.Errorf("a role that is gone was shown %s", entry.Path)
		return service.Stop
	}
	_, listErr := listing.Step(leak)
	for what, err := range map[string]error{
		"listing":                listErr,
		"watch":                  watch.Follow(t.Context(), leak),
		"read of a new revision": <-reached,
	} {
		if !errors.Is(err, kverr.ErrDenied) {
			t.Errorf("the %s ended with %v", what, err)
		}
	}
}

// waitingRequest tells when an operation begins to wait, or refuses the wait.
type waitingRequest struct {
	service.BlockingRequest
	waits   chan struct{}
	refusal error
}

func (r *waitingRequest) Wait() error {
	if r.waits != nil {
		close(r.waits)
	}
	return r.refusal
}

func TestRefusedWaitWritesNothing(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	w := servicetest.Writer(s)
	req := &waitingRequest{refusal: errors.New("too many waiting requests")}
	before := servicetest.Set(t, s, "/a", "")
	refused := make(chan error, 3)
	w.LockFile(req, tree.Op{Path: "/l"}, func(_ *service.FileLock, err error) { refused <- err })
	w.Checkin(req, "s", tree.Clobber, func(err error) { refused <- err }, nil)
	w.AtRevision(req, before+1000, func(_ service.State, err error) { refused <- err })
	for range cap(refused) {
		if err := <-refused; !errors.Is(err, req.refusal) {
			t.Errorf("got %v", err)
		}
	}
	after, err := service.Await(t.Context(), func(done func(store.Revision, error)) { w.Noop(done) })
	if err != nil || after != before+1 {
		t.Errorf("the next revision after %d is %d, %v", before, after, err)
	}
}
