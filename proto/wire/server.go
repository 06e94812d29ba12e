package wire

import (
	"container/list"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"runtime"
	"slices"
	"sync"
	"time"
)

// Server serves any number of listeners under one set of limits.
type Server struct {
	cfg     Config
	metrics *metrics

	input, output, held pool
	evictions, warnings rateLimit

	turnstile chan struct{} // see yield
	stopping  chan struct{}
	wg        sync.WaitGroup

	mu        sync.Mutex
	listeners []net.Listener
	conns     map[*Conn]struct{}
	strangers list.List // of *Conn, the longest idle first
}

// NewServer returns a server with no listeners. Shutdown stops it.
func NewServer(cfg Config) *Server {
	cfg.Limits = cfg.Limits.withDefaults()
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	s := &Server{
		cfg:       cfg,
		turnstile: make(chan struct{}, runtime.GOMAXPROCS(0)),
		stopping:  make(chan struct{}),
		conns:     map[*Conn]struct{}{},
	}
	s.input.limit = cfg.Limits.InputBytes
	s.output.limit = cfg.Limits.OutputBytes
	s.held.limit = cfg.Limits.HeldBytes
	pools := map[string]*pool{"input": &s.input, "output": &s.output, "held": &s.held}
	s.metrics = newMetrics(cfg.Metrics, pools)
	return s
}

// Serve starts speaking p on l and returns at once. The server closes l.
func (s *Server) Serve(l net.Listener, p Protocol) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isStopping() {
		l.Close()
		return
	}
	s.listeners = append(s.listeners, l)
	m := s.metrics.forProtocol(p)
	s.wg.Go(func() { s.accept(l, p, m) })
}

// Shutdown stops accepting and reading, lets running requests be answered until
// ctx ends, and returns when every connection is closed and released.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	if !s.isStopping() {
		close(s.stopping)
	}
	for _, l := range s.listeners {
		l.Close()
	}
	s.mu.Unlock()

	conns := s.connections()
	for _, c := range conns {
		// A deadline in the past interrupts the reader. It fails only on a closed socket.
		_ = c.socket.SetReadDeadline(time.Unix(1, 0))
	}
	stop := context.AfterFunc(ctx, func() {
		for _, c := range conns {
			c.Close()
		}
	})
	defer stop()
	s.wg.Wait()
}

func (s *Server) isStopping() bool {
	select {
	case <-s.stopping:
		return true
	default:
		return false
	}
}

func (s *Server) connections() []*Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

// accept admits connections until the listener closes. It retries after any other
// error, since a shortage of file descriptors passes when some connection ends.
func (s *Server) accept(l net.Listener, p Protocol, m *protocolMetrics) {
	var pause time.Duration
	for {
		socket, err := l.Accept()
		if err == nil {
			pause = 0
			s.admit(socket, p, m)
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		s.warn("cannot accept connections; retrying", "protocol", p.Name, "error", err)
		pause = min(2*pause+time.Millisecond, 250*time.Millisecond)
		select {
		case <-time.After(pause):
		case <-s.stopping:
			return
		}
	}
}

func (s *Server) admit(socket net.Conn, p Protocol, m *protocolMetrics) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isStopping() {
		socket.Close()
		return
	}
	hasRoom := len(s.conns) < s.cfg.Limits.Connections
	if !hasRoom {
		hasRoom = s.closeIdlest() // which stays in conns for the moment that it takes to end
	}
	if !hasRoom {
		socket.Close()
		m.dropped("connection_limit")
		s.warn("refusing connections: at the limit", "limit", s.cfg.Limits.Connections)
		return
	}
	c := newConn(s, socket, m)
	s.conns[c] = struct{}{}
	c.strangerPlace = s.strangers.PushBack(c)
	c.idleSince = now()
	m.connections.Inc()
	s.wg.Go(func() {
		c.run(p)
		m.connections.Dec()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
		s.strangers.Remove(c.strangerPlace)
	})
}

// yield lets other goroutines run. A reader or writer calls it after being busy for
// a while. The turnstile admits one of them per processor, and the rest wait on it
// rather than in Go's run queue. There, a thousand busy connections would stand ahead
// of every quiet one, and ahead of the heartbeats that keep a leader in office.
func (s *Server) yield() {
	s.turnstile <- struct{}{}
	runtime.Gosched()
	<-s.turnstile
}

// warn logs at most one line a second, since clients decide how often it is called.
func (s *Server) warn(msg string, args ...any) {
	due := s.warnings.allow(time.Second)
	if due {
		s.cfg.Log.Warn(msg, args...)
	}
}
