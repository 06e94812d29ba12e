// Package server wires one node together: its flags, ports, protection and service.
// It is a part of the kvd server and no supported API.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/version"
	"kvd/proto/httpapi"
	"kvd/proto/wire"
	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/service"
)

// drainTime is how long a stopping node lets running requests finish.
const drainTime = 2 * time.Second

// Server is one running node.
type Server struct {
	plan     *plan
	log      *slog.Logger
	security security
	expiry   expiryWarner
	metrics  *prometheus.Registry

	listeners [portCount]net.Listener // nil if off
	public    [portCount]string       // empty if off
	strangers strangers

	lobby   *lobby
	service *service.Service
	clients *wire.Server
	http    *httpapi.Port // nil if off
}

// Start runs a node. It returns when the node serves, which may be before it
// has a leader. fatal is told of a disk error or of damage, and must end the process.
func Start(ctx context.Context, o Options, log *slog.Logger, fatal func(error)) (*Server, error) {
	p, err := o.plan()
	if err != nil {
		return nil, err
	}
	s := &Server{plan: p, log: log, metrics: prometheus.NewRegistry()}
	s.security, err = loadSecurity(p, log)
	if err != nil {
		return nil, err
	}
	s.watchCertificate()
	s.exportDroppedLogLines()
	if err := s.start(ctx, fatal); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Server) exportDroppedLogLines() {
	queue := s.plan.LogQueue
	if queue == nil {
		return
	}
	s.metrics.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: "kvd_log_lines_dropped_total",
		Help: "Log lines that were dropped because standard error did not take them.",
	}, func() float64 { return float64(queue.Dropped()) }))
}

func (s *Server) start(ctx context.Context, fatal func(error)) (err error) {
	if err := s.listen(); err != nil {
		return err
	}
	s.lobby = newLobby(s.public[HTTP], s.security.roles.Enabled())
	if l := s.listeners[HTTP]; l != nil {
		s.listenHTTP(l)
	}
	s.clients = wire.NewServer(wire.Config{
		TLS:     s.security.tls(),
		Metrics: s.metrics,
		// Only a write asks, and none gets past the lobby before there is a service.
		StoreIsCrowded: func() bool { return s.service.StoreIsCrowded() },
		Log:            s.log,
	})
	s.strangers.add(s.clients)
	if l := s.listeners[Obig]; l != nil {
		s.clients.Serve(l, s.lobby.protocol())
	}
	s.service, err = service.Start(ctx, s.serviceConfig(fatal))
	if err != nil {
		return err
	}
	for port, protocol := range s.protocols() {
		if port == Obig {
			s.lobby.open(s.service, protocol)
		} else if l := s.listeners[port]; l != nil {
			s.clients.Serve(l, protocol)
		}
	}
	s.startAPI()
	return nil
}

// ListenError is the failure to open a port. Its text names the flags of kvd serve.
type ListenError struct {
	Port  Port
	Addr  string
	Cause error
}

func (e *ListenError) Error() string {
	flag := Ports[e.Port].Flag()
	switch {
	case errors.Is(e.Cause, syscall.EADDRINUSE):
		return fmt.Sprintf(
			"%s is already in use: stop what listens there, or change --%s or --host", e.Addr, flag)
	case errors.Is(e.Cause, syscall.EADDRNOTAVAIL):
		return fmt.Sprintf("%s is not an address of this machine: change --host or --%s",
			e.Addr, flag)
	}
	return fmt.Sprintf("--%s: %v", flag, e.Cause)
}

func (e *ListenError) Unwrap() error { return e.Cause }

func (s *Server) listen() error {
	for port, addr := range s.plan.listen {
		if addr == "" {
			continue
		}
		l, err := net.Listen("tcp", addr)
		if err != nil {
			return &ListenError{Port: Port(port), Addr: addr, Cause: err}
		}
		s.listeners[port] = spareDescriptors(l, Port(port), &s.strangers, s.log)
		s.public[port] = s.plan.public(Port(port), l.Addr())
	}
	return nil
}

func (s *Server) serviceConfig(fatal func(error)) service.Config {
	p := s.plan
	syncs := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "kvd_fsync_seconds", Help: "Time of each durable write, by file.",
		Buckets: prometheus.ExponentialBuckets(0.000125, 2, 17),
	}, []string{"file"})
	slow := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "kvd_slow_operations_total",
		Help: "Applies and views of the store that took too long, by what they were doing.",
	}, []string{"kind", "what"})
	s.metrics.MustRegister(syncs, slow)
	hostname, _ := os.Hostname()
	return service.Config{
		Node: raftfsm.Config{
			Name:            p.ID,
			Dir:             p.Data,
			Listener:        s.listeners[Peer],
			Addr:            cmp.Or(s.public[Peer], Off),
			Key:             s.security.clusterKey,
			Founders:        p.founders,
			Join:            p.join,
			Replica:         p.Replica,
			ClusterName:     p.ClusterName,
			Quota:           p.MaxStoreBytes,
			ElectionTimeout: p.ElectionTimeout,
			Logger:          s.log,
			Fatal:           fatal,
			OnHeavyWork:     spareThreads.lend,
			OnWaiting:       s.lobby.noteWaiting,
			OnSlow:          func(kind, what string) { slow.WithLabelValues(kind, what).Inc() },
			OnSync: func(file string, took time.Duration) {
				syncs.WithLabelValues(file).Observe(took.Seconds())
			},
		},
		Info: machine.Info{
			Doozer:   s.public[Doozer],
			Doozer08: s.public[Doozer08],
			Obig:     s.public[Obig],
			HTTP:     s.public[HTTP],
			Hostname: hostname,
			Version:  version.String(),
		},
		History:    p.History,
		LocalReads: p.ReadMode == "local",
	}
}

// Service returns the node's service.
func (s *Server) Service() *service.Service { return s.service }

// Addr returns where a port listens, or "" if it is off.
func (s *Server) Addr(port Port) string {
	if s.listeners[port] == nil {
		return ""
	}
	return s.listeners[port].Addr().String()
}

// Run reports when the node is ready, reloads its roles and certificate on request,
// and warns of the certificate's expiry, until ctx ends or the node is removed from
// the cluster.
func (s *Server) Run(ctx context.Context, reload <-chan os.Signal) error {
	for ready := s.service.Ready(); ; {
		select {
		case <-ready:
			ready = nil
			s.reportReady()
		case <-reload:
			s.reload()
			s.expiry.restart()
		case <-s.expiry.due:
			s.expiry.check()
		case <-s.service.Removed():
			return raftfsm.ErrRemoved
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *Server) reload() {
	if err := s.security.reload(); err != nil {
		s.log.Error("reload failed, and what was in force stays", "reason", err)
		return
	}
	s.log.Info("reloaded roles and certificate")
}

func (s *Server) reportReady() {
	status := s.service.Status()
	fields := []any{"id", status.Name, "leader", status.Leader, "revision", status.Rev}
	for port, info := range Ports {
		if addr := s.Addr(Port(port)); addr != "" {
			fields = append(fields, info.Name, addr)
		}
	}
	s.log.Info("ready", fields...)
}

// Stop hands leadership over, answers the requests that are running, and closes the node.
func (s *Server) Stop() (err error) {
	if s.service != nil {
		if err := s.service.HandOver(context.Background()); err != nil {
			s.log.Warn("stopping without a successor", "reason", err)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	if s.clients != nil {
		s.lobby.close()
		s.clients.Shutdown(ctx)
	}
	if s.http != nil {
		s.http.Close(ctx)
	}
	for _, l := range s.listeners {
		if l != nil && l != s.listeners[Peer] {
			_ = l.Close() // closed already, unless the start failed
		}
	}
	if s.service != nil {
		err = s.service.Close()
	} else if l := s.listeners[Peer]; l != nil {
		_ = l.Close()
	}
	return err
}
