package httpapi

import (
	"io"
	"net/http"
)

func sayOK(w io.Writer) { _, _ = io.WriteString(w, "ok\n") }

func (*API) serveHealth(w http.ResponseWriter, _ *http.Request) error {
	sayOK(w)
	return nil
}

func (a *API) serveReadiness(w http.ResponseWriter, r *http.Request) error {
	if err := a.Service.CheckReady(r.Context()); err != nil {
		return err
	}
	sayOK(w)
	return nil
}
