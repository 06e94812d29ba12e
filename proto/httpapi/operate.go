package httpapi

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"kvd/raftfsm"
)

// removeMember answers with the status once this node has heard of the removal, or soon anyway.
func (a *API) removeMember(r *http.Request) (Status, error) {
	id := r.PathValue("id")
	// The node that removes itself stops, which must not pass for a failure.
	if err := a.Service.Node().RemoveMember(context.WithoutCancel(r.Context()), id); err != nil {
		return Status{}, a.explainRefusal(err, id)
	}
	a.Log.Info("removed a member", "member", id, "asked_by", r.RemoteAddr)
	a.awaitStatus(r.Context(), func(s raftfsm.Status) bool { return s.Name == id || !hasMember(s, id) })
	return a.status(r)
}

func (a *API) transferLeadership(r *http.Request) (Status, error) {
	to, before := r.URL.Query().Get("to"), a.Service.Node().Status().Leader
	if err := a.Service.Node().TransferLeadership(r.Context(), to); err != nil {
		return Status{}, a.explainRefusal(err, to)
	}
	a.Log.Info("transferred leadership", "to", to, "asked_by", r.RemoteAddr)
	a.awaitStatus(r.Context(), func(s raftfsm.Status) bool {
		return s.Leader != "" && (s.Leader == to || to == "" && s.Leader != before)
	})
	return a.status(r)
}

func hasMember(s raftfsm.Status, id string) bool {
	return slices.ContainsFunc(s.Members, func(m raftfsm.Member) bool { return m.Name == id })
}

// explainRefusal gives its status to a change that the leader would not make.
func (a *API) explainRefusal(err error, id string) error {
	switch {
	case statusOf(err) != http.StatusInternalServerError:
		return err
	case id != "" && !hasMember(a.Service.Node().Status(), id):
		return statusError{http.StatusNotFound, err}
	}
	return statusError{http.StatusConflict, err}
}

// awaitStatus gives this node a moment to learn of what the leader has done.
func (a *API) awaitStatus(ctx context.Context, holds func(raftfsm.Status) bool) {
	for end := time.Now().Add(2 * time.Second); ctx.Err() == nil && time.Now().Before(end) && !holds(a.Service.Node().Status()); {
		time.Sleep(10 * time.Millisecond)
	}
}

func (a *API) serveBackup(w http.ResponseWriter, r *http.Request) error {
	if !a.backingUp.TryLock() {
		return refuse(http.StatusConflict, "this node is already sending a backup")
	}
	defer a.backingUp.Unlock()
	begun := false
	err := a.Service.Node().Backup(r.Context(), func(size int64) io.Writer {
		begun = true
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		return w
	})
	switch {
	case !begun:
		return err
	case err != nil: // the reply falls short of its length, which the client sees
		a.Log.Warn("a backup was cut short", "asked_by", r.RemoteAddr, "reason", err)
	default:
		a.Log.Info("sent a backup", "asked_by", r.RemoteAddr)
	}
	return nil
}
