package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"kvd/internal/kverr"
	"kvd/internal/netaddr"
	"kvd/proto/doozer/doozerclient"
	"kvd/proto/httpapi"
	"kvd/proto/obig/obigclient"
)

// published is what the discovery files say of one node.
type published struct {
	clientAddr string // of the kind of port by which the user named the node
	httpAddr   string
	clusterID  string // if a doozer port told it
}

// locateByFiles finds the HTTP port in the discovery files. That is for a node of the
// first release, or one that was named by its doozer port. It takes a quorum and the
// right to read.
func (l locator) locateByFiles(ctx context.Context, target obigclient.Target) location {
	read, defaultPort := l.readAllNodes, netaddr.Obig
	if target.Doozer08 {
		read, defaultPort = l.readOwnNode, netaddr.Doozer08
	}
	nodes, err := read(ctx, target)
	// A doozer port has only the text of its errors.
	noQuorum := err != nil && strings.HasPrefix(err.Error(), kverr.ErrUnavailable.Error())
	refused := noQuorum || errors.Is(err, kverr.ErrDenied)
	addrs := likelyHTTPAddrs(target.Addr, nodes)
	switch {
	case refused && portOf(target.Addr) == strconv.Itoa(defaultPort):
		// Status needs no quorum and health no password, so they are worth a guess.
		addrs = []string{net.JoinHostPort(hostOf(target.Addr), strconv.Itoa(netaddr.HTTP))}
		nodes = nil
	case err != nil:
		return location{err: err}
	case len(addrs) == 0:
		return location{err: errors.New("/ctl/node shows no HTTP port for a node at that port")}
	}
	node, err := l.firstConfirmed(ctx, target, addrs, func(ctx context.Context, n httpNode) error {
		return n.confirmAddrs(ctx, target, nodes)
	})
	return location{node: node, waiting: noQuorum, err: err}
}

// readOwnNode asks a doozer port, which knows which node it belongs to.
func (l locator) readOwnNode(ctx context.Context, target obigclient.Target) ([]published, error) {
	login := l.at(target.Addr, target)
	conn, err := doozerclient.Dial(ctx, target.Addr, login.password, login.tls)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var node published
	node.clientAddr, err = conn.NodeFile(ctx, "addr")
	if err != nil {
		return nil, err
	}
	node.httpAddr, err = conn.NodeFile(ctx, "http-addr")
	if err != nil {
		return nil, err
	}
	node.clusterID, err = conn.ClusterID(ctx)
	return []published{node}, err
}

// readAllNodes asks an obigstore port, which does not say which of them it belongs to.
func (l locator) readAllNodes(ctx context.Context, target obigclient.Target) ([]published, error) {
	login := l.at(target.Addr, target)
	addrs := []string{target.Addr}
	dialer, err := obigclient.NewDialer(addrs, login.role, login.password, login.tls)
	if err != nil {
		return nil, err
	}
	defer dialer.Close()
	conn, err := dialer.Dial(ctx, 0)
	if err != nil {
		return nil, err
	}
	files := conn.Open(obigclient.Pause,
		obigclient.Text("WALK"), obigclient.Text("/ctl/node/*/*-addr"))
	defer files.Close()
	var nodes []published
	httpAddrs := map[string]string{} // by the node's directory
	for {
		reply, err := files.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nodes, nil
		}
		if err != nil {
			return nil, err
		}
		fields := reply.Fields()
		dir, name := path.Split(fields.Text())
		fields.Int() // the cas
		switch name {
		case "http-addr":
			httpAddrs[dir] = fields.Text()
		case "obig-addr": // a walk is in order, so this comes second
			nodes = append(nodes, published{clientAddr: fields.Text(), httpAddr: httpAddrs[dir]})
		}
	}
}

// likelyHTTPAddrs returns where the HTTP port of the node at dialled may be. If no node
// has that port number, a tunnel lies between, and the files do not say where that leads.
func likelyHTTPAddrs(dialled string, nodes []published) []string {
	isDialled := func(node published) bool { return node.clientAddr == dialled }
	if i := slices.IndexFunc(nodes, isDialled); i >= 0 {
		nodes = nodes[i : i+1]
	}
	var addrs []string
	for _, node := range nodes {
		if node.httpAddr == "" || portOf(node.clientAddr) != portOf(dialled) {
			continue
		}
		addrs = append(addrs, onHostOf(dialled, node.httpAddr))
		// A distant node's loopback address would lead to this machine.
		reachable := netaddr.IsLoopback(dialled) || !netaddr.IsLoopback(node.httpAddr)
		if isDialled(node) && reachable {
			addrs = append(addrs, node.httpAddr)
		}
	}
	return withoutRepeats(addrs)
}

// confirmAddrs fails if the node here shows other port numbers than those by which it
// was found, or is not among nodes, which is empty if the files could not be read. One
// that will not show its status passes: it will not be changed or saved either, and the
// command's own request gets the reason.
func (n httpNode) confirmAddrs(
	ctx context.Context, target obigclient.Target, nodes []published,
) error {
	var status httpapi.Status
	err := n.fetch(ctx, http.MethodGet, "/v1/status", &status)
	if err != nil && exitCode(err) == exitDenied {
		return nil
	}
	if err != nil {
		return fmt.Errorf("no status: %w", err)
	}
	for _, m := range status.Members {
		sameClientPort := target.Doozer08 || portOf(m.ClientAddr) == portOf(target.Addr)
		samePorts := sameClientPort && portOf(m.HTTPAddr) == portOf(n.addr)
		isMember := func(node published) bool {
			sameCluster := !target.Doozer08 || node.clusterID == status.ClusterID
			return sameCluster && node.httpAddr == m.HTTPAddr
		}
		listed := len(nodes) == 0 || slices.ContainsFunc(nodes, isMember)
		if m.ID == status.ID && samePorts && listed {
			return nil
		}
	}
	return errOtherNode
}
