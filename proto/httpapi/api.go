// Package httpapi is the HTTP port: health, status, metrics, administration and
// the web view. routes.go lists all that it serves, and guard.go who may ask.
package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/kverr"
	"kvd/service"
	"kvd/service/auth"
)

// Config describes what the port serves.
type Config struct {
	Service *service.Service
	Roles   *auth.Roles
	// Metrics is served, and receives the metrics of the node and of the port.
	Metrics *prometheus.Registry
	// Quota is the bound on live bytes that the node was started with.
	Quota int64
	Pprof bool
	Log   *slog.Logger
}

// API answers HTTP requests, and the questions that other nodes' APIs ask of
// this node. So a node needs one even if its own port is off.
type API struct {
	Config
	mux     *http.ServeMux
	metrics http.Handler
	hasher  hasher
	// backingUp admits one backup at a time, since each takes a copy of the store on disk.
	backingUp sync.Mutex
}

// New returns an API, which must be closed before its service.
func New(cfg Config) *API {
	a := &API{Config: cfg, mux: http.NewServeMux(), hasher: hasher{service: cfg.Service}}
	requests := a.registerMetrics()
	for _, route := range Routes() {
		if !route.Pprof || cfg.Pprof {
			a.mux.Handle(route.Method+" "+route.Pattern, counted(requests, route, a.handler(route)))
		}
	}
	cfg.Service.Answer(stateTopic, func([]byte) ([]byte, error) { return json.Marshal(a.state(cfg.Service.Node().Status())) })
	cfg.Service.Answer(hashTopic, a.hasher.answer)
	return a
}

// Close gives up a hash that is being computed.
func (a *API) Close() { a.hasher.close() }

func (a *API) handler(route Route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		err := a.authorize(r, route.Needs)
		if err == nil {
			err = route.serve(a, w, r)
		}
		if err != nil {
			writeError(w, err)
		}
	}
}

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
	case errors.Is(err, kverr.ErrUnavailable), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return http.StatusServiceUnavailable
	case errors.Is(err, kverr.ErrBadPath), errors.Is(err, kverr.ErrTooLarge):
		return http.StatusBadRequest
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

// asJSON makes a route's handler of a function that returns the reply.
func asJSON[Reply any](get func(*API, *http.Request) (Reply, error)) func(*API, http.ResponseWriter, *http.Request) error {
	return func(a *API, w http.ResponseWriter, r *http.Request) error {
		reply, err := get(a, r)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // fails only if the client has gone
		return nil
	}
}
