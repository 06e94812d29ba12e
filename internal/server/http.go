package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"kvd/internal/admin"
	"kvd/internal/limits"
)

// httpPort answers from the moment it is bound, so that a node which still
// waits for its founders or replays its log shows as alive and not ready.
type httpPort struct {
	server  *http.Server
	handler atomic.Pointer[http.Handler]
	cancel  context.CancelFunc
	stopped chan struct{}
}

func serveHTTP(l net.Listener, tlsConfig *tls.Config, log *slog.Logger) *httpPort {
	ctx, cancel := context.WithCancel(context.Background())
	p := &httpPort{cancel: cancel, stopped: make(chan struct{})}
	p.server = &http.Server{
		Handler: p, ReadHeaderTimeout: limits.FrameTime, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	if tlsConfig != nil {
		l = tls.NewListener(l, tlsConfig)
	}
	go func() {
		defer close(p.stopped)
		_ = p.server.Serve(l) // ends when close does
	}()
	return p
}

func (p *httpPort) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if handler := p.handler.Load(); handler != nil {
		(*handler).ServeHTTP(w, r)
	} else if r.URL.Path != "/healthz" {
		http.Error(w, "unavailable: the node is starting", http.StatusServiceUnavailable)
	}
}

func (p *httpPort) close(ctx context.Context) {
	p.cancel()
	if p.server.Shutdown(ctx) != nil {
		_ = p.server.Close()
	}
	<-p.stopped
}

func (s *Server) mountAdmin() {
	var hosts []string
	for _, addr := range []string{s.plan.listen[HTTP], s.public[HTTP], s.public[Peer]} {
		if host, _, err := net.SplitHostPort(addr); err == nil {
			hosts = append(hosts, host)
		}
	}
	handler := admin.New(admin.Config{
		Service: s.service, Roles: s.security.roles, Metrics: s.metrics, Hosts: hosts, Pprof: s.plan.Pprof, Log: s.log,
	})
	s.http.handler.Store(&handler)
}
