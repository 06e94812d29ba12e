package machine

import (
	"bytes"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"kvd/internal/version"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// discoveryFiles returns, by path, the files through which doozer clients find
// the nodes. Clients of the streaming protocol read /doozer, and those of 0.8 read /ctl.
func (m *Machine) discoveryFiles() map[string]string {
	files := map[string]string{"/ping": "pong", "/ctl/name": m.cluster}
	setIfKnown := func(path, value string) {
		if value != "" {
			files[path] = value
		}
	}
	for i, member := range m.slots {
		info, announced := m.infos[member.ID]
		files["/doozer/slot/"+strconv.Itoa(i+1)] = m.slotValue(member, info.Doozer)
		files["/ctl/cal/"+strconv.Itoa(i)] = m.slotValue(member, info.Doozer08)
		if member.ID == "" || !announced {
			continue
		}

		dir := "/doozer/info/" + member.Name
		setIfKnown(dir+"/public-addr", info.Doozer)
		setIfKnown(dir+"/hostname", info.Hostname)
		setIfKnown(dir+"/obig-addr", info.Obig)

		dir = "/ctl/node/" + member.Name
		setIfKnown(dir+"/addr", info.Doozer08)
		setIfKnown(dir+"/hostname", info.Hostname)
		setIfKnown(dir+"/version", info.Version)
		setIfKnown(dir+"/writable", "true")
		setIfKnown(dir+"/obig-addr", info.Obig)
		setIfKnown(dir+"/http-addr", info.HTTP)

		setIfKnown("/ctl/ns/"+m.cluster+"/"+member.Name, info.Doozer08)
	}
	return files
}

// slotValue returns the value of a member's slot in a dialect that it serves at addr.
// The slot stays empty for as long as a client would find no address behind it.
func (m *Machine) slotValue(member Member, addr string) string {
	if addr == "" && m.version >= version.SoundDiscovery {
		return ""
	}
	return member.Name
}

// updateDiscoveryFiles brings the server's files in line with the members. The
// quota does not apply to them.
func (m *Machine) updateDiscoveryFiles(b *store.Batch) {
	ops := m.discoveryOps(&b.View)
	if m.version >= version.SoundDiscovery {
		ops = orderDiscoveryOps(&b.View, ops)
	}
	for i := range ops {
		if ops[i].Validate() != nil {
			continue
		}
		// Only a name that no node accepts could make this fail, and then on every node alike.
		_, _ = m.treeWriter.Write(b, &m.fx.Effects, ops[i:i+1], math.MaxInt64)
	}
}

// discoveryOps returns the deletions, and then the writes, that make the
// server's files equal to discoveryFiles. A file that is right already is left alone.
func (m *Machine) discoveryOps(v *store.View) []tree.Op {
	toWrite := m.discoveryFiles()
	var ops []tree.Op
	compare := func(path string, file tree.File) bool {
		value, wanted := toWrite[path]
		switch {
		case wanted && value == string(file.Value):
			delete(toWrite, path)
		case !wanted && m.belongsToServer(path):
			ops = append(ops, tree.Op{Action: tree.Delete, Path: path, Cas: tree.Clobber})
		}
		return true
	}
	// The rest of /ctl is the clients', and may hold any number of files.
	ownNames := "/ctl/ns/" + m.cluster + "/**"
	patterns := []string{"/ctl/cal/*", "/ctl/name", "/ctl/node/**", ownNames, "/doozer/**", "/ping"}
	for _, pattern := range patterns {
		glob, err := tree.ParseGlob(pattern)
		if err != nil {
			continue // the cluster has no name yet
		}
		walk := tree.NewWalk(glob)
		for done := false; !done; {
			done = walk.Step(v, compare)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(toWrite)) {
		value := []byte(toWrite[path])
		ops = append(ops, tree.Op{Action: tree.Set, Path: path, Cas: tree.Clobber, Value: value})
	}
	return ops
}

// belongsToServer reports whether clients are forbidden to write path.
//
// That is all of /doozer, /ping and /ctl, and the path of the sessions'
// directory itself. The exceptions are where doozer 0.8 lets one cluster serve
// as the name service of others: clients may write below /ctl/boot, and below
// /ctl/ns/NAME for any name but this cluster's own.
func (m *Machine) belongsToServer(path string) bool {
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

// keepsServersFile reports whether op writes one of the server's files with the value
// that it has. That is allowed, so that a tool can write back a tree that it has saved.
func (m *Machine) keepsServersFile(v *store.View, op *tree.Op) bool {
	if m.version < version.SoundDiscovery || op.Action != tree.Set || op.Session != "" {
		return false
	}
	file, err := tree.Get(v, op.Path)
	return err == nil && file.Rev != tree.Missing && bytes.Equal(file.Value, op.Value)
}
