package httpapi

import (
	"io"
	"net/http"
	"strconv"

	"kvd/service"
)

func (a *API) removeMember(r *http.Request, operator service.Operator) (Status, error) {
	id := r.PathValue("id")
	if err := operator.RemoveMember(r.Context(), id); err != nil {
		return Status{}, explainRefusal(err, id, operator.Status())
	}
	a.Log.Info("removed a member", "member", id, "asked_by", r.RemoteAddr)
	return a.status(r, operator.Reader())
}

func (a *API) transferLeadership(r *http.Request, operator service.Operator) (Status, error) {
	to := r.URL.Query().Get("to")
	if err := operator.TransferLeadership(r.Context(), to); err != nil {
		return Status{}, explainRefusal(err, to, operator.Status())
	}
	a.Log.Info("transferred leadership", "to", to, "asked_by", r.RemoteAddr)
	return a.status(r, operator.Reader())
}

// explainRefusal gives an HTTP status to a change that the leader would not make.
// id is the member that the change names, if any.
func explainRefusal(err error, id string, cluster service.Status) error {
	switch {
	case statusOf(err) != http.StatusInternalServerError:
		return err
	case id != "" && !cluster.HasMember(id):
		return statusError{http.StatusNotFound, err}
	}
	return statusError{http.StatusConflict, err}
}

func (a *API) serveBackup(w http.ResponseWriter, r *http.Request, operator service.Operator) error {
	begun := false
	err := operator.Backup(r.Context(), func(size int64) io.Writer {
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
