package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"kvd/internal/kverr"
	"kvd/service"
)

// Failure is the body of an error reply.
type Failure struct {
	Error string `json:"error"`
}

// statusError gives an error its HTTP status.
type statusError struct {
	status int
	error
}

func refuse(status int, format string, args ...any) error {
	return statusError{status, fmt.Errorf(format, args...)}
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[statusError](err); ok {
		return refusal.status
	}
	switch {
	case errors.Is(err, kverr.ErrUnknown):
		return http.StatusGatewayTimeout
	case errors.Is(err, kverr.ErrUnavailable),
		errors.Is(err, context.Canceled),
		errors.Is(err, context.DeadlineExceeded):
		return http.StatusServiceUnavailable
	case errors.Is(err, kverr.ErrBadPath), errors.Is(err, kverr.ErrTooLarge):
		return http.StatusBadRequest
	case errors.Is(err, kverr.ErrDenied):
		return http.StatusForbidden
	case errors.Is(err, service.ErrBackupRunning):
		return http.StatusConflict
	}
	return http.StatusInternalServerError
}

func writeError(w http.ResponseWriter, err error) {
	status := statusOf(err)
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Basic realm="kvd", charset="UTF-8"`)
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(Failure{err.Error()}) // fails only if the client has gone
}

// asJSON makes a handler of a function that returns the reply.
func asJSON[Access, Reply any](get func(*API, *http.Request, Access) (Reply, error)) handler[Access] {
	return func(a *API, w http.ResponseWriter, r *http.Request, access Access) error {
		reply, err := get(a, r, access)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // fails only if the client has gone
		return nil
	}
}
