package httpapi

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// PortConfig describes a listener.
type PortConfig struct {
	TLS *tls.Config // or nil
	// Hosts are the node's names, without ports, besides those in its certificate.
	Hosts []string
	// Run is sent as the RunHeader of every reply.
	Run string
	// Waiting, if set, says what keeps the node from starting. It may return "".
	Waiting func() string
	Log     *slog.Logger

	// Tests shrink these limits.
	connections int
	patience    time.Duration // to send a request, or to take one write of a reply
}

// Port answers from the moment it is bound, so that a node which still waits
// for its first peers or replays its log shows as alive and not ready.
type Port struct {
	cfg     PortConfig
	server  *http.Server
	api     atomic.Pointer[API]
	cancel  context.CancelFunc
	stopped chan struct{}

	mu sync.Mutex
	// idleSince is zero for a connection whose request is being answered.
	idleSince map[net.Conn]time.Time
}

// Listen starts serving l, which the port will close.
func Listen(l net.Listener, cfg PortConfig) *Port {
	cfg.connections = cmp.Or(cfg.connections, limits.HTTPConnections)
	cfg.patience = cmp.Or(cfg.patience, limits.FrameTime)
	ctx, cancel := context.WithCancel(context.Background())
	p := &Port{
		cfg:       cfg,
		cancel:    cancel,
		stopped:   make(chan struct{}),
		idleSince: map[net.Conn]time.Time{},
	}
	p.server = &http.Server{
		Handler:        http.HandlerFunc(p.serve),
		ConnState:      p.track,
		MaxHeaderBytes: limits.HTTPHeader,
		ReadTimeout:    cfg.patience,
		WriteTimeout:   cfg.patience,
		IdleTimeout:    4 * cfg.patience,
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ErrorLog:       slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug),
	}
	if cfg.TLS != nil {
		l = tls.NewListener(l, cfg.TLS)
	}
	go func() {
		defer close(p.stopped)
		_ = p.server.Serve(l) // ends when Close does
	}()
	return p
}

// Mount starts answering with api.
func (p *Port) Mount(api *API) { p.api.Store(api) }

// Close interrupts the requests that wait, and lets the others finish until ctx ends.
func (p *Port) Close(ctx context.Context) {
	p.cancel()
	p.mu.Lock()
	for conn, since := range p.idleSince {
		if !since.IsZero() { // Shutdown would wait for one that a browser opened ahead of need
			closeAtOnce(conn)
		}
	}
	p.mu.Unlock()
	if err := p.server.Shutdown(ctx); err != nil {
		_ = p.server.Close()
	}
	<-p.stopped
}

func (p *Port) serve(w http.ResponseWriter, r *http.Request) {
	paced := pacedWriter{w, p.cfg.patience}
	defer paced.extend() // for what is still buffered
	setProtectiveHeaders(w.Header())
	w.Header().Set(RunHeader, p.cfg.Run)
	api := p.api.Load()
	err := p.checkBrowser(r)
	switch {
	case err != nil:
		writeError(w, err)
	case r.ContentLength != 0:
		// No route takes a body. The deadline keeps the server from waiting for the rest
		// of it, with the connection counted as busy.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now())
		w.Header().Set("Connection", "close")
		writeError(w, refuse(http.StatusBadRequest, "no request has a body: put arguments in the URL"))
	case api != nil:
		api.mux.ServeHTTP(paced, r)
	case r.URL.Path == healthPath:
		sayOK(w)
	default:
		writeError(w, p.errStarting())
	}
}

// errStarting is the answer until the API is mounted.
func (p *Port) errStarting() error {
	reason := "the node is starting"
	if p.cfg.Waiting != nil {
		reason = cmp.Or(p.cfg.Waiting(), reason)
	}
	return fmt.Errorf("%w: %s", kverr.ErrUnavailable, reason)
}

// track keeps the number of connections within its limit by closing the one
// that has been idle longest, so that silent clients cannot lock others out.
// If all the others are busy, that is the new one.
func (p *Port) track(conn net.Conn, state http.ConnState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, open := p.idleSince[conn]
	switch {
	case state == http.StateNew, open && state == http.StateIdle:
		p.idleSince[conn] = time.Now()
	case open && state == http.StateActive:
		p.idleSince[conn] = time.Time{}
	default:
		delete(p.idleSince, conn)
	}
	if len(p.idleSince) <= p.cfg.connections {
		return
	}
	p.closeIdlest()
}

// idlest returns the connection that has been idle longest, or nil. The caller holds p.mu.
func (p *Port) idlest() (idlest net.Conn) {
	for conn, since := range p.idleSince {
		if !since.IsZero() && (idlest == nil || since.Before(p.idleSince[idlest])) {
			idlest = conn
		}
	}
	return idlest
}

// LongestIdle returns for how long the idlest connection has been idle, if any is.
// Between requests every connection is a stranger, since each request logs in anew.
func (p *Port) LongestIdle() (idle time.Duration, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	idlest := p.idlest()
	if idlest == nil {
		return 0, false
	}
	return time.Since(p.idleSince[idlest]), true
}

// CloseIdlest closes that connection, and reports whether there was one.
func (p *Port) CloseIdlest() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.closeIdlest()
}

// closeIdlest is CloseIdlest for a caller that holds p.mu.
func (p *Port) closeIdlest() bool {
	idlest := p.idlest()
	if idlest == nil {
		return false
	}
	delete(p.idleSince, idlest)
	closeAtOnce(idlest)
	return true
}

// closeAtOnce leaves out TLS's goodbye, which can wait for the client.
func closeAtOnce(conn net.Conn) {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	_ = conn.Close()
}

// pacedWriter gives a client a time limit for each write. One limit for the whole
// reply would be too short for a backup.
type pacedWriter struct {
	http.ResponseWriter
	patience time.Duration
}

func (w pacedWriter) Write(data []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(data)
}

func (w pacedWriter) extend() {
	deadline := time.Now().Add(w.patience)
	// This fails only once the connection is closed.
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(deadline)
}

// Unwrap is for http.ResponseController.
func (w pacedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
