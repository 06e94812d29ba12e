package machine

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"kvd/internal/kverr"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// discoveryFiles returns the files through which doozer clients find the nodes.
func (m *Machine) discoveryFiles() map[string]string {
	files := map[string]string{"/ping": "pong", "/ctl/name": m.cluster}
	for i, member := range m.slots {
		files["/doozer/slot/"+strconv.Itoa(i+1)] = member.Name
		files["/ctl/cal/"+strconv.Itoa(i)] = member.Name
		info, announced := m.infos[member.ID]
		if member.ID == "" || !announced {
			continue
		}
		old, node := "/doozer/info/"+member.Name, "/ctl/node/"+member.Name
		for path, value := range map[string]string{
			old + "/public-addr": info.Doozer, old + "/hostname": info.Hostname, old + "/obig-addr": info.Obig,
			node + "/addr": info.Doozer08, node + "/hostname": info.Hostname, node + "/version": info.Version,
			node + "/writable": "true", node + "/obig-addr": info.Obig, node + "/http-addr": info.HTTP,
			"/ctl/ns/" + m.cluster + "/" + member.Name: info.Doozer08,
		} {
			if value != "" {
				files[path] = value
			}
		}
	}
	return files
}

// publish brings the server's files up to date, touching only those that differ.
func (m *Machine) publish(b *store.Batch) {
	wanted := m.discoveryFiles()
	var ops []tree.Op
	for _, pattern := range []string{"/ctl/**", "/doozer/**", "/ping"} {
		glob, _ := tree.ParseGlob(pattern)
		walk := tree.NewWalk(glob)
		for done := false; !done; {
			done = walk.Step(&b.View, func(path string, file tree.File) bool {
				if value, ok := wanted[path]; !ok && m.isServers(path) {
					ops = append(ops, tree.Op{Action: tree.Delete, Path: path, Cas: tree.Clobber})
				} else if value == string(file.Value) {
					delete(wanted, path)
				}
				return true
			})
		}
	}
	for _, path := range slices.Sorted(maps.Keys(wanted)) {
		ops = append(ops, tree.Op{Path: path, Cas: tree.Clobber, Value: []byte(wanted[path])})
	}
	for i := range ops {
		if ops[i].Validate() == nil {
			// Only a name that no node accepts could make this fail, and then on every node alike.
			_, _ = m.files.Write(b, &m.fx.Effects, ops[i:i+1], math.MaxInt64)
		}
	}
}

// isServers tells whether path is the server's. Under /ctl, clients keep the
// parts through which a cluster serves as the name service of others.
func (m *Machine) isServers(path string) bool {
	top, rest, _ := strings.Cut(path[1:], "/")
	if top != "ctl" {
		return top == "doozer" || top == "ping" || path == session.Dir
	}
	if entry, ok := strings.CutPrefix(rest, "ns/"); ok {
		cluster, _, isBelow := strings.Cut(entry, "/")
		return !isBelow || cluster == m.cluster || m.cluster == ""
	}
	return !strings.HasPrefix(rest, "boot/")
}

func (m *Machine) checkWritable(op *tree.Op) error {
	if op.Action != tree.Check && m.isServers(op.Path) {
		return fmt.Errorf("%w: %s belongs to the server", kverr.ErrDenied, op.Path)
	}
	return nil
}
