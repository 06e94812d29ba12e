package server

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"kvd/internal/logqueue"
	"kvd/internal/netaddr"
	"kvd/raftfsm"
	"kvd/service"
	"kvd/store/tree"
)

// Off as an address leaves that port closed.
const Off = "off"

// The bounds of --election-timeout.
const (
	minElectionTimeout = 100 * time.Millisecond
	maxElectionTimeout = time.Minute
)

// A Port is one of a node's listeners.
type Port int

// The ports, in the order in which they are opened and reported.
const (
	Doozer Port = iota
	Doozer08
	Obig
	HTTP
	Peer
	SHP
	Packet
	portCount
)

// PortInfo describes a port to the command line.
type PortInfo struct {
	Name   string // its flag is --NAME-addr
	Number int    // 0 if it is off by default
	Speaks string // for the flag's help
}

// Ports describes each Port.
var Ports = [portCount]PortInfo{
	Doozer:   {Name: "doozer", Number: netaddr.Doozer, Speaks: "the streaming doozer dialect"},
	Doozer08: {Name: "doozer08", Number: netaddr.Doozer08, Speaks: "doozer 0.8"},
	Obig: {
		Name:   "obig",
		Number: netaddr.Obig,
		Speaks: "obigstore, text and binary, and kvd's own client",
	},
	HTTP: {
		Name:   "http",
		Number: netaddr.HTTP,
		Speaks: "the web view, metrics and administration",
	},
	Peer:   {Name: "peer", Number: netaddr.Peer, Speaks: "other nodes"},
	SHP:    {Name: "shp", Speaks: "SHP-1.0"},
	Packet: {Name: "packet", Speaks: "typed packets"},
}

// Flag returns the name of the port's flag.
func (p PortInfo) Flag() string { return p.Name + "-addr" }

// Options are the flags of `kvd serve`, as typed.
type Options struct {
	ID, Data        string
	Host, Advertise string
	Addrs           [portCount]string // empty for the default
	Cluster, Join   string
	Replica         bool
	ClusterName     string
	ElectionTimeout time.Duration

	History       int64
	MaxStoreBytes int64
	ReadMode      string

	AuthFile           string
	RWSecret, ROSecret string
	TLSCert, TLSKey    string
	ClusterKeyFile     string
	HTTPNames          string
	Insecure, Pprof    bool

	// LogQueue is no flag. If it is set, the node exports its count of dropped lines.
	LogQueue *logqueue.Queue
}

// DefaultOptions are those of a single node on loopback.
func DefaultOptions() Options {
	return Options{
		ID:            "n1",
		Data:          "kvd-data",
		Host:          "127.0.0.1",
		ClusterName:   service.DefaultCluster,
		History:       service.DefaultHistory,
		MaxStoreBytes: service.DefaultQuota,
		ReadMode:      "linearizable",

		ElectionTimeout: raftfsm.DefaultElectionTimeout,
	}
}

// A plan is options that have been checked, with their addresses worked out.
type plan struct {
	Options
	listen   [portCount]string // empty if off
	founders []raftfsm.Seed    // the entries of --cluster, which bootstrap a new cluster
	join     []string          // the peer addresses of --join
	// publicHost is the host of --advertise, or empty. Others are told it in place of
	// the host of each listener.
	publicHost string
	// publicPeer is the peer address that others are told, if --advertise has a port
	// or --cluster names this node. Otherwise it is empty.
	publicPeer string
}

// plan checks the options without touching the disk or the network. An error names
// the flag to correct.
func (o Options) plan() (*plan, error) {
	p := &plan{Options: o}
	p.ID = strings.TrimSpace(p.ID)
	p.ClusterName = strings.TrimSpace(p.ClusterName)
	switch {
	case p.Data == "":
		return nil, errors.New("--data is empty")
	case p.History < 1:
		return nil, errors.New("--history must be at least 1")
	case p.MaxStoreBytes < 1:
		return nil, errors.New("--max-store-bytes must be at least 1")
	case p.ReadMode != "linearizable" && p.ReadMode != "local":
		return nil, fmt.Errorf("--read-mode is %q: use linearizable or local", p.ReadMode)
	case p.ElectionTimeout < minElectionTimeout || p.ElectionTimeout > maxElectionTimeout:
		return nil, fmt.Errorf(
			"--election-timeout is %v: use 100ms to 1m; a bare number is seconds",
			p.ElectionTimeout)
	case (p.TLSCert == "") != (p.TLSKey == ""):
		return nil, errors.New("--tls-cert and --tls-key go together")
	}
	if err := checkName("--id", p.ID); err != nil {
		return nil, err
	}
	if err := checkName("--cluster-name", p.ClusterName); err != nil {
		return nil, err
	}
	if err := p.planListeners(); err != nil {
		return nil, err
	}
	if err := p.planAdvertising(); err != nil {
		return nil, err
	}
	if err := p.planPeers(); err != nil {
		return nil, err
	}
	return p, nil
}

// checkName refuses a name that could not be one step of a discovery file's path.
func checkName(flag, name string) error {
	const longest = 64
	oneStep := !strings.Contains(name, "/") && tree.CheckPath("/"+name) == nil
	if name == "" || len(name) > longest || !oneStep {
		return fmt.Errorf("%s: %q is not a name: use 1 to %d letters, digits, dots and hyphens",
			flag, name, longest)
	}
	return nil
}

// splitHost parses HOST or HOST:PORT. port is empty if text has none.
func splitHost(flag, text string) (host, port string, err error) {
	// Parse does not say whether it used its default port. So text is parsed with two
	// different defaults, and the results agree only if it has a port of its own.
	const oneDefault, otherDefault = 65535, 65534
	addr, err := netaddr.Parse(text, "", oneDefault)
	if err != nil {
		return "", "", fmt.Errorf("%s: %w", flag, err)
	}
	host, port, _ = net.SplitHostPort(addr)
	other, _ := netaddr.Parse(text, "", otherDefault)
	if other != addr {
		port = ""
	}
	return host, port, nil
}

// planListeners sets p.listen, and leaves p.Host as a bare host.
func (p *plan) planListeners() error {
	host, port, err := splitHost("--host", p.Host)
	if err != nil {
		return err
	}
	if port != "" {
		return errors.New("--host takes no port: each listener has a flag of its own, " +
			"such as --doozer-addr")
	}
	p.Host = host
	for i, info := range Ports {
		p.listen[i], err = info.listenAddr(p.Addrs[i], host)
		if err != nil {
			return fmt.Errorf("--%s: %w", info.Flag(), err)
		}
	}
	return nil
}

// listenAddr returns where the port listens given its flag and --host, or "" if it is off.
func (p PortInfo) listenAddr(typed, host string) (string, error) {
	typed = strings.TrimSpace(typed)
	switch strings.ToLower(typed) {
	case Off, "no", "false": // the last is doozerd's word, as in -w false
		return "", nil
	case "on", "yes", "true":
		if p.Number == 0 {
			return "", errors.New("it has no default port: write HOST:PORT or :PORT")
		}
	case "":
		if p.Number == 0 {
			return "", nil
		}
	default:
		return netaddr.Parse(typed, host, p.Number)
	}
	return net.JoinHostPort(host, strconv.Itoa(p.Number)), nil
}

// planAdvertising reads --advertise.
func (p *plan) planAdvertising() error {
	if strings.TrimSpace(p.Advertise) == "" {
		return nil
	}
	host, port, err := splitHost("--advertise", p.Advertise)
	if err != nil {
		return err
	}
	if isWildcard(host) {
		return fmt.Errorf("--advertise: others cannot dial %s", host)
	}
	p.publicHost = host
	if port != "" {
		p.publicPeer = net.JoinHostPort(host, port)
	}
	return nil
}

// planPeers reads --join and --cluster. It needs the listeners and --advertise to be planned.
func (p *plan) planPeers() error {
	for _, entry := range splitList(p.Join) {
		addr, err := netaddr.Parse(entry, p.Host, netaddr.Peer)
		if err != nil {
			return fmt.Errorf("--join: %w", err)
		}
		p.join = append(p.join, addr)
	}
	for _, entry := range splitList(p.Cluster) {
		if err := p.addSeed(entry); err != nil {
			return err
		}
	}
	switch {
	case len(p.join) > 0 && len(p.founders) > 0:
		return errors.New("--cluster bootstraps a cluster and --join enters one: give only one of them")
	case p.Replica && len(p.join) == 0:
		return errors.New("--replica goes with --join")
	case p.listen[Peer] == "" && len(p.join)+len(p.founders) > 0:
		return errors.New("a node of a cluster needs its peer port: leave out --peer-addr off")
	case len(p.founders) > 0:
		return p.planOwnEntry()
	}
	return nil
}

// splitList splits text at commas, trims each entry, and drops the empty ones.
func splitList(text string) (entries []string) {
	for entry := range strings.SplitSeq(text, ",") {
		entry = strings.TrimSpace(entry)
		if entry != "" {
			entries = append(entries, entry)
		}
	}
	return entries
}

// addSeed adds one NAME=HOST[:PORT] entry of --cluster.
func (p *plan) addSeed(entry string) error {
	name, typed, ok := strings.Cut(entry, "=")
	if !ok {
		return fmt.Errorf("--cluster: %q should be NAME=HOST or NAME=HOST:PORT", entry)
	}
	name = strings.TrimSpace(name)
	addr, err := netaddr.Parse(typed, p.Host, netaddr.Peer)
	if err != nil {
		return fmt.Errorf("--cluster: %s: %w", name, err)
	}
	for _, other := range p.founders {
		if other.Name == name {
			return fmt.Errorf("--cluster names %s twice", name)
		}
		if other.Addr == addr {
			return fmt.Errorf("--cluster puts both %s and %s at %s", other.Name, name, addr)
		}
	}
	if err := checkName("--cluster", name); err != nil {
		return err
	}
	p.founders = append(p.founders, raftfsm.Seed{Name: name, Addr: addr})
	return nil
}

// planOwnEntry finds this node in --cluster, and makes that address its public one unless
// --advertise gave a port. With --advertise a proxy or NAT may lie between the two, so
// only without it must the address fit the peer listener.
func (p *plan) planOwnEntry() error {
	for _, seed := range p.founders {
		if seed.Name != p.ID {
			continue
		}
		if p.publicHost == "" && !mayReach(seed.Addr, p.listen[Peer]) {
			return fmt.Errorf("--cluster puts %s at %s, but its peer port is %s: "+
				"correct --host or --peer-addr, or add --advertise",
				p.ID, seed.Addr, p.listen[Peer])
		}
		p.publicPeer = cmp.Or(p.publicPeer, seed.Addr)
		return nil
	}
	return fmt.Errorf("--cluster does not name this node, whose --id is %s", p.ID)
}

// mayReach reports whether dialling one address might arrive at a listener on the other.
// It looks up no names, so a host name might be any address.
func mayReach(dialled, listener string) bool {
	host, port, _ := net.SplitHostPort(dialled)
	boundHost, boundPort, _ := net.SplitHostPort(listener)
	if port != boundPort {
		return false
	}
	ip, err := netip.ParseAddr(host)
	boundIP, boundErr := netip.ParseAddr(boundHost)
	if err != nil || boundErr != nil {
		return true
	}
	return boundIP.IsUnspecified() || ip == boundIP
}

func isWildcard(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsUnspecified()
}

// public returns the address that others are told for a port. The port number comes from
// bound, the listener's own address, since the flag may have asked for any free port.
func (p *plan) public(port Port, bound net.Addr) string {
	if port == Peer && p.publicPeer != "" {
		return p.publicPeer
	}
	host, _, _ := net.SplitHostPort(p.listen[port])
	host = cmp.Or(p.publicHost, host)
	if isWildcard(host) {
		// Nobody can dial a wildcard, so take the best name that this machine is known by.
		peerHost, _, _ := net.SplitHostPort(p.publicPeer)
		machine, _ := os.Hostname()
		host = cmp.Or(peerHost, machine, "localhost")
	}
	_, number, _ := net.SplitHostPort(bound.String())
	return net.JoinHostPort(host, number)
}
