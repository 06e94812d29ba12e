package server

import (
	"kvd/internal/version"
	"kvd/proto/doozer"
	"kvd/proto/obig"
	"kvd/proto/packet"
	"kvd/proto/shp"
	"kvd/proto/wire"
)

// protocols returns what each client port speaks.
func (s *Server) protocols() map[Port]wire.Protocol {
	roles := s.security.roles
	dialects := doozer.Config{
		Service: s.service, Roles: roles, NodeID: s.plan.ID,
		StreamingAddr: s.public[Doozer], V08Addr: s.public[Doozer08],
	}
	return map[Port]wire.Protocol{
		Doozer:   doozer.Streaming(dialects),
		Doozer08: doozer.V08(dialects),
		Obig:     obig.New(s.service, roles),
		SHP:      shp.New(s.service, roles, version.String()),
		Packet:   packet.New(s.service, roles),
	}
}
