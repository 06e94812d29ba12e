package httpapi

import (
	"fmt"
	"io"
	"net/http"
)

func sayOK(w io.Writer) { _, _ = io.WriteString(w, "ok\n") }

func (*API) serveHealth(w http.ResponseWriter, _ *http.Request) error {
	sayOK(w)
	return nil
}

func (a *API) serveReadiness(w http.ResponseWriter, r *http.Request) error {
	err := a.Service.CheckReady(r.Context())
	if err != nil && a.Service.Status().Leader == "" {
		return fmt.Errorf("%w; the node is waiting for a majority of its peers", err)
	}
	if err != nil {
		return err
	}
	sayOK(w)
	return nil
}
