package datadir

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"kvd/internal/fsutil"
)

const (
	formatVersion = 1
	identityFile  = "node.json"
)

// Identity says which node of which cluster a directory belongs to.
type Identity struct {
	Version int    `json:"version"`
	Name    string `json:"name"`
	// Instance is random. A node whose directory was wiped has forgotten its
	// votes, and with a new instance it cannot be taken for its former self.
	Instance string `json:"instance"`
	// Cluster is empty until the node has founded or chosen one.
	Cluster  string    `json:"cluster,omitempty"`
	Founders []Founder `json:"founders,omitempty"`
	// Prepared is set once the log and the votes file exist.
	Prepared bool `json:"prepared"`
	// Admitted is set once the node has been a member, after which it never asks to join.
	Admitted bool   `json:"admitted"`
	Boots    uint64 `json:"boots"`
}

// Founder is a member of a cluster's first configuration.
type Founder struct {
	ID   string `json:"id"`
	Addr string `json:"addr"`
}

// ID is the node's id in raft.
func (i Identity) ID() string { return i.Name + "/" + i.Instance }

// NameOf returns the name in a raft id.
func NameOf(id string) string {
	name, _, _ := strings.Cut(id, "/")
	return name
}

// Identity reads the directory's identity. That of a new directory has no name.
func (d *Dir) Identity() (Identity, error) {
	path := filepath.Join(d.Path, identityFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Identity{Version: formatVersion, Instance: strings.ToLower(rand.Text()[:12])}, nil
	}
	if err != nil {
		return Identity{}, err
	}
	var id Identity
	err = json.Unmarshal(data, &id)
	if newer := fsutil.CheckVersion(path, id.Version, formatVersion); newer != nil {
		return id, newer
	}
	if err == nil && (id.Version == 0 || id.Instance == "") {
		err = errors.New("it names no node")
	}
	if err != nil {
		return id, &fsutil.DamageError{Path: path, Cause: err}
	}
	return id, nil
}

// Save replaces the directory's identity.
func (d *Dir) Save(id Identity) error {
	data, err := json.MarshalIndent(id, "", "  ")
	if err != nil {
		return err
	}
	if err := fsutil.WriteFile(filepath.Join(d.Path, identityFile), append(data, '\n')); err != nil {
		return err
	}
	if id.Prepared {
		return nil
	}
	return fsutil.SyncDir(filepath.Join(d.Path, "..")) // the directory itself may be new
}
