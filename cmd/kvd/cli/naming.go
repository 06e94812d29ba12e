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
// wrong address does not pass unnoticed. The work is done by then, and so a part that
// cannot be found out is shown as unknown, and fails nothing.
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

// labelOfConn names the cluster of conn. Its revision is the one that the connection
// reads at, which in a repeatable-read transaction is that of its snapshot.
func (r *remote) labelOfConn(ctx context.Context, conn *obigclient.Conn) clusterLabel {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	ask := func(command, arg string) *obigclient.Fields {
		reply, _ := conn.Do(ctx, obigclient.Read, obigclient.Text(command), obigclient.Text(arg))
		fields := reply.Fields()
		return &fields
	}
	file := ask("GET", clusterNameFile)
	file.Int() // its cas
	name := file.Text()
	rev := ask("PROP", "kvd.revision").Int()
	return clusterLabel{name: name, place: "at " + conn.Addr(), rev: store.Revision(rev)}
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
