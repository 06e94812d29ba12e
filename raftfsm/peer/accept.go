package peer

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"kvd/internal/fsutil"
	"kvd/internal/version"
)

const (
	greetingKind = 'K'
	// maxGreeting and greetingTime bound what a caller may send, and how long it
	// may take, until it has proved to be a member.
	maxGreeting  = 4 << 10
	greetingTime = 5 * time.Second
	// maxUngreeted bounds the connections that have yet to greet. Past it the oldest is closed.
	maxUngreeted = 256
	// acceptRetryInterval is the pause after Accept has failed.
	acceptRetryInterval = 50 * time.Millisecond
)

// greeting opens a connection. A node that has no cluster yet sends neither Cluster nor To.
type greeting struct {
	// Version is the cluster's as the caller knows it, and Newest the highest that the
	// caller speaks. The first release sends no Newest.
	Version  int
	Newest   int `json:",omitempty"`
	Cluster  string
	From, To string
	Addr     string // where From is reached
}

// greetingReply accepts a greeting if Refusal is empty. The text is only shown to people.
type greetingReply struct{ Refusal string }

func (n *Network) acceptAll() {
	for {
		raw, err := n.cfg.Listener.Accept()
		if err != nil {
			// Unless the network is closing, the process has most likely run out of descriptors.
			select {
			case <-n.ctx.Done():
				return
			case <-time.After(acceptRetryInterval):
				continue
			}
		}
		if n.tls != nil {
			raw = tls.Server(raw, n.tls)
		}
		c := n.track(raw, "")
		n.addUngreeted(c)
		n.work.Go(func() { n.serve(c) })
	}
}

func (n *Network) serve(c *Conn) {
	defer n.Hangup(c)
	if err := n.answerGreeting(c); err != nil {
		return
	}
	n.cfg.Serve(c)
}

func (n *Network) addUngreeted(c *Conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ungreeted = append(n.ungreeted, c)
	if len(n.ungreeted) > maxUngreeted {
		n.ungreeted[0].abort()
		n.ungreeted = n.ungreeted[1:]
	}
}

// answerGreeting reads the caller's greeting, and accepts or refuses it. A caller
// without a cluster is accepted, but stays under the limits of the greeting.
func (n *Network) answerGreeting(c *Conn) error {
	c.SetTimeout(greetingTime)
	var g greeting
	err := c.ReceiveJSON(&g)

	n.mu.Lock()
	n.ungreeted = slices.DeleteFunc(n.ungreeted, func(other *Conn) bool { return other == c })
	cluster := n.cluster
	if err == nil {
		err = checkVersions(g, n.version)
	}
	if err == nil {
		err = checkGreeting(g, n.cfg.ID, cluster)
	}
	if err == nil && g.Cluster != "" {
		c.From = g.From
		n.advertised[g.From] = g.Addr
	}
	n.mu.Unlock()

	if err != nil {
		if g.To != "" && g.To != n.cfg.ID && g.Cluster != cluster {
			n.cfg.Misdialled(Misdial{Wanted: g.To, CallerAddr: g.Addr})
		}
		// The connection is closed whether or not the caller gets the reason.
		_ = c.SendJSON(greetingKind, greetingReply{Refusal: err.Error()})
		return err
	}
	if err := c.SendJSON(greetingKind, greetingReply{}); err != nil {
		return err
	}
	if c.From != "" {
		c.pulses.member = true
		c.pulses.wanted = g.Newest >= pulsesSince
		c.trust()
	}
	return nil
}

// checkVersions fails unless each end speaks the version that the other's cluster is at.
func checkVersions(g greeting, clusterVersion int) error {
	if err := fsutil.CheckVersion("the caller's peer protocol", g.Version, version.Newest); err != nil {
		return err
	}
	return CheckSpeaks(max(g.Version, g.Newest), clusterVersion)
}

// CheckSpeaks returns why a node that speaks up to newest is too old for a cluster, or nil.
func CheckSpeaks(newest, clusterVersion int) error {
	if newest >= clusterVersion {
		return nil
	}
	return fmt.Errorf("the cluster is at version %d, and the calling node is too old for that: "+
		"it speaks up to version %d, so upgrade its kvd", clusterVersion, newest)
}

// checkGreeting returns why node self of the cluster refuses g, in words for the caller.
func checkGreeting(g greeting, self, cluster string) error {
	switch {
	case g.Cluster == "":
		return nil
	case cluster == "":
		return errors.New("it has not joined a cluster")
	case g.Cluster != cluster:
		return errors.New("it belongs to another cluster")
	case g.To != "" && g.To != self:
		return fmt.Errorf("it is node %s, not %s", self, g.To)
	}
	return nil
}
