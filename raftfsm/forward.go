package raftfsm

import (
	"fmt"
	"log/slog"
	"time"

	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// A follower keeps one link to its leader, which it opens with a kindFollow
// frame. From then on it sends log entries as kindPropose frames, and the leader
// sends commit notices as kindCommitted frames. Neither kind is answered.

// leaderDialer opens the follower's end of a link.
type leaderDialer struct {
	network   *peer.Network
	sendTime  time.Duration     // bounds a pause in the sending of an entry
	committed func(logPosition) // is told each commit notice
}

func (d *leaderDialer) dial(leader peer.Target) (leaderLink, error) {
	conn, err := d.network.Dial(leader)
	if err != nil {
		return nil, err
	}
	if err := conn.Send(kindFollow); err != nil {
		d.network.Hangup(conn)
		return nil, err
	}
	return &peerLink{dialer: d, conn: conn}, nil
}

// peerLink is a leaderLink on a peer connection.
type peerLink struct {
	dialer *leaderDialer
	conn   *peer.Conn
}

func (l *peerLink) send(entry []byte) error {
	l.conn.SetTimeout(l.dialer.sendTime)
	defer l.conn.SetTimeout(0)
	return l.conn.Send(kindPropose, entry)
}

func (l *peerLink) receiveNotices() {
	for {
		_, payload, err := l.conn.Receive()
		if err != nil {
			return
		}
		l.dialer.committed(decodeLogPosition(payload))
	}
}

func (l *peerLink) close() { l.dialer.network.Hangup(l.conn) }

// forwardServer is the leader's end of the links.
type forwardServer struct {
	feed         *commitFeed
	awaitBacklog func()
	submit       func(h machine.Header, entry []byte)
	spawn        func(func()) // runs a goroutine that the node waits for when it closes
	logger       *slog.Logger
}

// serve submits a follower's entries and sends it commit notices, until the link fails.
func (s *forwardServer) serve(link *peer.Conn) error {
	wake := make(chan struct{}, 1)
	s.feed.subscribe(wake)
	defer s.feed.unsubscribe(wake)
	s.spawn(func() { s.sendNotices(link, wake) })
	for {
		_, entry, err := link.Receive()
		if err != nil {
			return err
		}
		link.EndMessage()
		s.feed.subscribe(wake)
		if len(entry) == 0 {
			continue // the follower only asks for notices
		}
		// An entry that no node can apply must never reach the log.
		header, _, err := machine.Unseal(entry)
		if err != nil || header.Origin != link.From {
			s.logger.Warn("refused a log entry", "from", link.From, "reason", err)
			return fmt.Errorf("bad entry from %s", link.From)
		}
		s.awaitBacklog()
		s.submit(header, entry)
	}
}

func (s *forwardServer) sendNotices(link *peer.Conn, wake <-chan struct{}) {
	var buf []byte
	for range wake {
		buf = s.feed.latest().append(buf[:0])
		if err := link.Send(kindCommitted, buf); err != nil {
			return
		}
	}
}
