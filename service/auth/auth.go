// Package auth decides who may read and write, by one model for every port:
// roles from a file, and doozer's two secrets. It also holds the TLS certificate
// of the client ports. Both can be reloaded while connections are open.
// It is a part of the kvd server and no supported API.
package auth

import (
	"crypto/sha256"
	"errors"
	"sync/atomic"
)

// AnyRole, given as a role's name, stands for whichever role has the password.
// If several have it, it is the one with the most rights.
const AnyRole = "*"

// Config says where roles come from. With nothing set, everyone may do everything.
type Config struct {
	File string // the role file
	// RWSecret and ROSecret are DOOZER_RWSECRET and DOOZER_ROSECRET, the
	// passwords of the roles "rw" and "ro". With RWSecret alone, and no file,
	// reading needs no password.
	RWSecret, ROSecret string
}

type rights uint8

const (
	noRights rights = iota
	readOnly
	readWrite
)

type role struct {
	password []byte
	digest   [sha256.Size]byte // is what gets compared, so timing hides the password's length
	rights   rights
}

func newRole(password string, r rights) *role {
	return &role{password: []byte(password), digest: sha256.Sum256([]byte(password)), rights: r}
}

// Roles is the set of roles in force. It is safe for concurrent use.
type Roles struct {
	cfg      Config
	everyone rights // what a client may do without logging in
	byName   atomic.Pointer[map[string]*role]
	throttle throttle
}

// Open returns roles that let everyone do everything.
func Open() *Roles { return &Roles{everyone: readWrite} }

// Load reads and checks the configuration.
func Load(cfg Config) (*Roles, error) {
	if cfg == (Config{}) {
		return Open(), nil
	}
	if cfg.ROSecret != "" && cfg.RWSecret == "" {
		return nil, errors.New("DOOZER_ROSECRET is set without DOOZER_RWSECRET, which in doozer leaves writing open to all; set both")
	}
	if cfg.RWSecret != "" && cfg.RWSecret == cfg.ROSecret {
		return nil, errors.New("DOOZER_ROSECRET equals DOOZER_RWSECRET, so readers could write; make them differ")
	}
	r := &Roles{cfg: cfg}
	if cfg.File == "" && cfg.ROSecret == "" {
		r.everyone = readOnly
	}
	if err := r.Reload(); err != nil {
		return nil, err
	}
	return r, nil
}

// Reload reads the role file again; on an error the old roles stay. Grants follow
// their role's new rights, and end if it is gone or has another password.
func (r *Roles) Reload() error {
	roles := map[string]*role{}
	if r.cfg.RWSecret != "" {
		roles["rw"] = newRole(r.cfg.RWSecret, readWrite)
	}
	if r.cfg.ROSecret != "" || r.everyone == readOnly {
		roles["ro"] = newRole(r.cfg.ROSecret, readOnly)
	}
	if r.cfg.File != "" {
		if err := readRoleFile(r.cfg.File, roles); err != nil {
			return err
		}
	}
	r.byName.Store(&roles)
	return nil
}

// Enabled reports whether anything needs a password.
func (r *Roles) Enabled() bool { return r.everyone != readWrite }
