// Package admin is the HTTP port: health, status, metrics, administration and the web view.
package admin

import (
	"encoding/json"
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/auth"
	"kvd/internal/service"
)

// Config describes the port.
type Config struct {
	Service *service.Service
	Roles   *auth.Roles
	Metrics *prometheus.Registry
	// Hosts are the names by which this node is known, without ports.
	Hosts []string
	Pprof bool
	Log   *slog.Logger
}

// New returns the port's handler.
func New(cfg Config) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-cfg.Service.Ready():
			if cfg.Service.Node().Confirm(r.Context()) == nil {
				return
			}
		default:
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		s := cfg.Service.Node().Status()
		members := []map[string]any{}
		for _, m := range s.Members {
			members = append(members, map[string]any{"id": m.Name, "voter": m.Voter})
		}
		_ = json.NewEncoder(w).Encode(map[string]any{"id": s.Name, "leader": s.Leader, "term": s.Term, "revision": s.Rev, "members": members})
	})
	return mux
}
