// Package httpapi is the HTTP port: health, status, metrics, administration and
// the web view. routes.go lists all that it serves, and with which right. It is a
// part of the kvd server and no supported API.
package httpapi

import (
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/service"
	"kvd/service/auth"
)

// Config describes what the port serves.
type Config struct {
	Service *service.Service
	Roles   *auth.Roles
	// Metrics is served, and receives the metrics of the node and of the port.
	Metrics *prometheus.Registry
	Pprof   bool
	Log     *slog.Logger
}

// API answers HTTP requests. It also gives its State to the other nodes that ask
// for /v1/cluster, so a node needs an API even if its own port is off.
type API struct {
	Config
	mux     *http.ServeMux
	metrics http.Handler
}

// New returns an API, for a Port to mount.
func New(cfg Config) *API {
	a := &API{Config: cfg, mux: http.NewServeMux()}
	requests := a.registerMetrics()
	for _, route := range Routes() {
		if route.Pprof && !cfg.Pprof {
			continue
		}
		a.mux.Handle(route.Method+" "+route.Pattern, counted(requests, route, a.handler(route)))
	}
	cfg.Service.HandleInquiry(stateTopic, a.answerState)
	return a
}

func (a *API) handler(route Route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := route.serve(a, w, r); err != nil {
			writeError(w, err)
		}
	}
}
