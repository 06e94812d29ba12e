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
	"kvd/internal/version"
)

const identityFile = "node.json"

// Identity says which node of which cluster a directory belongs to.
type Identity struct {
	// Version covers this file and raft's file of votes. It follows the cluster's
	// version, so that an older binary refuses the directory before it touches it.
	Version int    `json:"version"`
	Name    string `json:"name"`
	// Instance is random. A node whose directory was wiped has forgotten its
	// votes, and with a new instance it cannot be taken for its former self.
	Instance string `json:"instance"`
	// Cluster is empty until the node has bootstrapped a cluster or chosen one to join.
	Cluster string `json:"cluster,omitempty"`
	// Founders is the configuration that the node bootstrapped its cluster with, if it did.
	Founders []Founder `json:"founders,omitempty"`
	// Prepared is set once the log and raft's file of votes exist.
	Prepared bool `json:"prepared"`
	// Admitted is set once the node has been a member, after which it never asks to join.
	Admitted bool `json:"admitted"`
	// Boots counts the node's starts that got as far as proposing. Its log entries carry the count.
	Boots uint64 `json:"boots"`
	// Began is BeganEmpty or BeganRestored if the node bootstrapped its cluster. The
	// first release does not record it.
	Began string `json:"began,omitempty"`
	// Retired is why no node may run on the directory again, if there is a reason.
	Retired string `json:"retired,omitempty"`
}

// The values of Identity.Began.
const (
	BeganEmpty    = "empty"
	BeganRestored = "restored"
)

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

// Identity reads the directory's identity. If there is none, it returns a new
// one, which has no name and is not saved.
func (d *Dir) Identity() (Identity, error) {
	path := d.identityPath()
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Identity{Version: version.First, Instance: strings.ToLower(rand.Text()[:12])}, nil
	}
	if err != nil {
		return Identity{}, err
	}
	var id Identity
	parseErr := json.Unmarshal(data, &id)
	// The version comes first: a newer format may not fit Identity, and is no damage.
	if err := fsutil.CheckVersion(path, id.Version, version.Newest); err != nil {
		return id, err
	}
	if parseErr != nil {
		return id, &fsutil.DamageError{Path: path, Cause: parseErr}
	}
	if id.Version == 0 || id.Instance == "" {
		return id, &fsutil.DamageError{Path: path, Cause: "it names no node"}
	}
	return id, nil
}

// Save replaces the directory's identity, atomically and durably.
func (d *Dir) Save(id Identity) error {
	data, err := json.MarshalIndent(id, "", "  ")
	if err != nil {
		return err
	}
	if err := fsutil.WriteFile(d.identityPath(), append(data, '\n')); err != nil {
		return err
	}
	if id.Prepared {
		return nil
	}
	// The directory itself may be new, and is not durable until its parent is synced.
	return fsutil.SyncDir(filepath.Join(d.Path, ".."))
}
