package server

import (
	"net"
	"os"

	"kvd/proto/httpapi"
)

// listenHTTP answers health checks while the service starts.
func (s *Server) listenHTTP(l net.Listener) {
	hosts := splitList(s.plan.HTTPNames)
	if machine, err := os.Hostname(); err == nil {
		hosts = append(hosts, machine)
	}
	// The port answers to the names in its own addresses too, and compares them without a port.
	addrs := append([]string{s.plan.listen[HTTP], s.public[HTTP], s.public[Peer]}, hosts...)
	for _, addr := range addrs {
		if host, _, err := net.SplitHostPort(addr); err == nil {
			hosts = append(hosts, host)
		}
	}
	s.http = httpapi.Listen(l, httpapi.PortConfig{
		TLS:     s.security.tls(),
		Hosts:   hosts,
		Run:     s.lobby.run,
		Waiting: s.lobby.waiting,
		Log:     s.log,
	})
	s.strangers.add(s.http)
}

// startAPI runs even if the port is off, since other nodes ask the API for its state.
func (s *Server) startAPI() {
	api := httpapi.New(httpapi.Config{
		Service: s.service,
		Roles:   s.security.roles,
		Metrics: s.metrics,
		Pprof:   s.plan.Pprof,
		Log:     s.log,
	})
	if s.http != nil {
		s.http.Mount(api)
	}
}
