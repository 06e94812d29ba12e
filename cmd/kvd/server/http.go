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
	for _, addr := range append([]string{s.plan.listen[HTTP], s.public[HTTP], s.public[Peer]}, hosts...) {
		if host, _, err := net.SplitHostPort(addr); err == nil {
			hosts = append(hosts, host)
		}
	}
	s.http = httpapi.Listen(l, httpapi.PortConfig{TLS: s.security.tls(), Hosts: hosts, Log: s.log})
}

func (s *Server) startAdmin() {
	s.admin = httpapi.New(httpapi.Config{
		Service: s.service, Roles: s.security.roles, Metrics: s.metrics, Quota: s.plan.MaxStoreBytes, Pprof: s.plan.Pprof, Log: s.log,
	})
	if s.http != nil {
		s.http.Mount(s.admin)
	}
}
