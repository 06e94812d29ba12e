package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"kvd/client"
	"kvd/proto/obig/obigclient"
	"kvd/raftfsm/datadir"
	"kvd/store"
	"kvd/store/tree"
)

// clusterNameFile is the discovery file that has the cluster's name.
const clusterNameFile = "/ctl/name"

// A clusterLabel tells a person which cluster a command has changed or saved, so that a
// wrong address does not pass unnoticed. A part that cannot be found out is shown as
// unknown, since that is no reason to fail work which may be done already.
type clusterLabel struct {
	name  string
	place string // "at ADDRESS" or "in DIR"
	rev   store.Revision
}

// write prints the label as one line, for standard error.
func (l clusterLabel) write(out io.Writer) {
	rev := "unknown"
	if l.rev > 0 {
		rev = fmt.Sprint(l.rev)
	}
	name := cmp.Or(l.name, "of unknown name")
	fmt.Fprintf(out, "Cluster %s %s, revision %s.\n", printable(name), printable(l.place), rev)
}

// writeLabel names the cluster of c, at its present revision. The client may have used
// any of its nodes, so the address is all of them.
func (r *remote) writeLabel(ctx context.Context, c *client.Client) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	var addrs []string
	for _, target := range r.targets {
		addrs = append(addrs, target.Addr)
	}
	name, _ := c.Get(ctx, clusterNameFile)
	rev, _ := c.Rev(ctx)
	place := "at " + strings.Join(addrs, ",")
	label := clusterLabel{name: string(name.Value), place: place, rev: store.Revision(rev)}
	label.write(r.cmd.ErrOrStderr())
}

// labelOfConn names the cluster of conn, at its present revision.
func (r *remote) labelOfConn(ctx context.Context, conn *obigclient.Conn) clusterLabel {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	rev, _ := conn.Do(ctx, obigclient.Read, obigclient.Text("REV"))
	file, _ := conn.Do(ctx, obigclient.Read,
		obigclient.Text("GET"), obigclient.Text(clusterNameFile))
	fields := file.Fields()
	fields.Int() // its cas
	name := fields.Text()
	return clusterLabel{name: name, place: "at " + conn.Addr(), rev: store.Revision(rev.Number)}
}

// labelOfStore names the cluster of a closed store file, which is or comes from dir.
func labelOfStore(storePath, dir string) clusterLabel {
	name, _ := tree.Peek(storePath, clusterNameFile)
	pos, _ := store.Inspect(storePath)
	return clusterLabel{name: string(name), place: "in " + dir, rev: pos.Rev}
}

// labelOfDir names the cluster of a stopped node's data directory.
func labelOfDir(path string) clusterLabel {
	dir := datadir.Dir{Path: path}
	return labelOfStore(dir.StorePath(), path)
}
