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

	"kvd/internal/netaddr"
	"kvd/raftfsm"
	"kvd/service"
	"kvd/store/tree"
)

// Off as an address leaves that port closed.
const Off = "off"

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
	Speaks string
}

// Ports describes each Port.
var Ports = [portCount]PortInfo{
	Doozer:   {"doozer", netaddr.Doozer, "the streaming doozer dialect"},
	Doozer08: {"doozer08", netaddr.Doozer08, "doozer 0.8"},
	Obig:     {"obig", netaddr.Obig, "obigstore, text and binary, and kvd's own client"},
	HTTP:     {"http", netaddr.HTTP, "the web view, metrics and administration"},
	Peer:     {"peer", netaddr.Peer, "other nodes"},
	SHP:      {"shp", 0, "SHP-1.0"},
	Packet:   {"packet", 0, "typed packets"},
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

	History       int64
	MaxStoreBytes int64
	ReadMode      string

	AuthFile           string
	RWSecret, ROSecret string
	TLSCert, TLSKey    string
	ClusterKeyFile     string
	HTTPNames          string
	Insecure, Pprof    bool
}

// DefaultOptions are those of a single node on loopback.
func DefaultOptions() Options {
	return Options{
		ID: "n1", Data: "kvd-data", Host: "127.0.0.1", ClusterName: service.DefaultCluster,
		History: service.DefaultHistory, MaxStoreBytes: service.DefaultQuota, ReadMode: "linearizable",
	}
}

// A plan is options that have been checked, with their addresses worked out.
type plan struct {
	Options
	listen   [portCount]string // empty if off
	founders []raftfsm.Seed
	join     []string
	// publicHost replaces the host of each listener in what others are told, unless it is empty.
	publicHost string
	// publicPeer is the peer address that others are told, if a flag spells it out.
	publicPeer string
}

func (o Options) plan() (*plan, error) {
	p := &plan{Options: o}
	p.ID, p.ClusterName = strings.TrimSpace(p.ID), strings.TrimSpace(p.ClusterName)
	switch {
	case p.Data == "":
		return nil, errors.New("--data is empty")
	case p.History < 1:
		return nil, errors.New("--history must be at least 1")
	case p.MaxStoreBytes < 1:
		return nil, errors.New("--max-store-bytes must be at least 1")
	case p.ReadMode != "linearizable" && p.ReadMode != "local":
		return nil, fmt.Errorf("--read-mode is %q: use linearizable or local", p.ReadMode)
	case (p.TLSCert == "") != (p.TLSKey == ""):
		return nil, errors.New("--tls-cert and --tls-key go together")
	}
	if err := cmp.Or(checkName("--id", p.ID), checkName("--cluster-name", p.ClusterName)); err != nil {
		return nil, err
	}
	for _, step := range []func() error{p.planListeners, p.planAdvertising, p.planPeers} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// checkName keeps a name fit to be part of the discovery files' paths.
func checkName(flag, name string) error {
	const longest = 64
	if name == "" || len(name) > longest || strings.Contains(name, "/") || tree.CheckPath("/"+name) != nil {
		return fmt.Errorf("%s: %q is not a name: use 1 to %d letters, digits, dots and hyphens", flag, name, longest)
	}
	return nil
}

// splitHost reads a host that may be followed by a port, which is then returned too.
func splitHost(flag, text string) (host, port string, err error) {
	const noPort = 65535 // Parse wants a default; with two, a port that was typed shows
	addr, err := netaddr.Parse(text, "", noPort)
	if err != nil {
		return "", "", fmt.Errorf("%s: %w", flag, err)
	}
	host, port, _ = net.SplitHostPort(addr)
	if other, _ := netaddr.Parse(text, "", noPort-1); other != addr {
		port = ""
	}
	return host, port, nil
}

func (p *plan) planListeners() error {
	host, port, err := splitHost("--host", p.Host)
	if err != nil {
		return err
	}
	if p.Host = host; port != "" {
		return errors.New("--host takes no port: each listener has a flag of its own, such as --doozer-addr")
	}
	for i, info := range Ports {
		typed := strings.TrimSpace(p.Addrs[i])
		switch {
		case strings.EqualFold(typed, Off), typed == "false", typed == "" && info.Number == 0: // doozerd says -w false
		case typed == "":
			p.listen[i] = net.JoinHostPort(host, strconv.Itoa(info.Number))
		default:
			if p.listen[i], err = netaddr.Parse(typed, host, info.Number); err != nil {
				return fmt.Errorf("--%s: %w", info.Flag(), err)
			}
		}
	}
	return nil
}

func (p *plan) planAdvertising() error {
	if strings.TrimSpace(p.Advertise) == "" {
		return nil
	}
	host, port, err := splitHost("--advertise", p.Advertise)
	if err != nil {
		return err
	}
	if p.publicHost = host; isWildcard(host) {
		return fmt.Errorf("--advertise: others cannot dial %s", host)
	}
	if port != "" {
		p.publicPeer = net.JoinHostPort(host, port)
	}
	return nil
}

func (p *plan) planPeers() error {
	for _, entry := range splitList(p.Join) {
		addr, err := netaddr.Parse(entry, p.Host, netaddr.Peer)
		if err != nil {
			return fmt.Errorf("--join: %w", err)
		}
		p.join = append(p.join, addr)
	}
	for _, entry := range splitList(p.Cluster) {
		if err := p.addFounder(entry); err != nil {
			return err
		}
	}
	switch {
	case len(p.join) > 0 && len(p.founders) > 0:
		return errors.New("--cluster founds a cluster and --join enters one: give only one of them")
	case p.Replica && len(p.join) == 0:
		return errors.New("--replica goes with --join")
	case p.listen[Peer] == "" && len(p.join)+len(p.founders) > 0:
		return errors.New("a node of a cluster needs its peer port: leave out --peer-addr off")
	case len(p.founders) > 0:
		return p.findOwnEntry()
	}
	return nil
}

func splitList(text string) (entries []string) {
	for entry := range strings.SplitSeq(text, ",") {
		if entry = strings.TrimSpace(entry); entry != "" {
			entries = append(entries, entry)
		}
	}
	return entries
}

func (p *plan) addFounder(entry string) error {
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
	p.founders = append(p.founders, raftfsm.Seed{Name: name, Addr: addr})
	return checkName("--cluster", name)
}

func (p *plan) findOwnEntry() error {
	for _, seed := range p.founders {
		if seed.Name != p.ID {
			continue
		}
		if p.publicHost == "" && !mayReach(seed.Addr, p.listen[Peer]) {
			return fmt.Errorf("--cluster puts %s at %s, but its peer port is %s: correct --host or --peer-addr, or add --advertise",
				p.ID, seed.Addr, p.listen[Peer])
		}
		p.publicPeer = cmp.Or(p.publicPeer, seed.Addr)
		return nil
	}
	return fmt.Errorf("--cluster does not name this node, whose --id is %s", p.ID)
}

// mayReach is false only if dialling one address cannot arrive at the other.
func mayReach(dialled, listener string) bool {
	host, port, _ := net.SplitHostPort(dialled)
	boundHost, boundPort, _ := net.SplitHostPort(listener)
	ip, err := netip.ParseAddr(host)
	boundIP, boundErr := netip.ParseAddr(boundHost)
	return port == boundPort && (err != nil || boundErr != nil || boundIP.IsUnspecified() || ip == boundIP)
}

func isWildcard(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsUnspecified()
}

// public returns the address that others are told for a port that is bound to bound.
func (p *plan) public(port Port, bound net.Addr) string {
	if port == Peer && p.publicPeer != "" {
		return p.publicPeer
	}
	host, _, _ := net.SplitHostPort(p.listen[port])
	if host = cmp.Or(p.publicHost, host); isWildcard(host) {
		machine, _ := os.Hostname()
		host, _, _ = net.SplitHostPort(p.publicPeer)
		host = cmp.Or(host, machine, "localhost")
	}
	_, number, _ := net.SplitHostPort(bound.String())
	return net.JoinHostPort(host, number)
}
