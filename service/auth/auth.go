// Package auth decides who may read and write, by one model for every port:
// roles from a file, and doozer's two secrets. It also holds the TLS certificate
// of the client ports. Both can be reloaded while connections live.
package auth

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"strings"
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
	digest   [sha256.Size]byte // compared in its place, so that its length does not show
	rights   rights
}

func newRole(password string, r rights) *role {
	return &role{password: []byte(password), digest: sha256.Sum256([]byte(password)), rights: r}
}

// Roles is the set of roles in force. It is safe for concurrent use.
type Roles struct {
	cfg      Config
	everyone rights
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

// Grant is what a client may do. Ask it at each request, and at each step of a
// stream, since a reload can take rights away. The zero Grant allows nothing.
type Grant struct {
	roles *Roles
	name  string
	role  *role // as it was at login
}

// Anonymous returns the grant of a client that has not logged in.
func (r *Roles) Anonymous() Grant { return Grant{roles: r} }

// CanRead reports whether the client may read and watch.
func (g Grant) CanRead() bool { return g.rights() >= readOnly }

// CanWrite reports whether it may also write, lock, check in, notify and administer.
func (g Grant) CanWrite() bool { return g.rights() == readWrite }

// Or returns whichever grant allows more, and g if they are equal.
func (g Grant) Or(other Grant) Grant {
	if other.rights() > g.rights() {
		return other
	}
	return g
}

func (g Grant) rights() rights {
	if g.roles == nil {
		return noRights
	}
	if g.role != nil {
		if now := (*g.roles.byName.Load())[g.name]; now != nil && now.digest == g.role.digest {
			return max(now.rights, g.roles.everyone)
		}
	}
	return g.roles.everyone
}

// Login checks a role's password for the client at addr. It fails with an
// ErrDenied, and blocks to slow a host that has failed lately. If roles are not
// enabled, anything passes.
func (r *Roles) Login(ctx context.Context, addr, name, password string) (Grant, error) {
	digest := sha256.Sum256([]byte(password))
	return r.login(ctx, addr, name, func(candidate *role) bool {
		return subtle.ConstantTimeCompare(digest[:], candidate.digest[:]) == 1
	})
}

// NewChallenge returns a nonce for LoginHMAC: 32 hex digits.
func NewChallenge() string {
	var nonce [16]byte
	rand.Read(nonce[:])
	return hex.EncodeToString(nonce[:])
}

// Respond returns the answer to a challenge: its HMAC-SHA1 under the password, in hex.
func Respond(password []byte, challenge string) string {
	mac := hmac.New(sha1.New, password)
	mac.Write([]byte(challenge))
	return hex.EncodeToString(mac.Sum(nil))
}

// LoginHMAC is Login for a client that has answered a challenge.
func (r *Roles) LoginHMAC(ctx context.Context, addr, name, challenge, response string) (Grant, error) {
	given := []byte(strings.ToLower(response))
	return r.login(ctx, addr, name, func(candidate *role) bool {
		return hmac.Equal(given, []byte(Respond(candidate.password, challenge)))
	})
}

func (r *Roles) login(ctx context.Context, addr, name string, proves func(*role) bool) (Grant, error) {
	if !r.Enabled() {
		return r.Anonymous(), nil
	}
	// Every role is tried, so the time taken does not tell which names exist.
	var best Grant
	for candidateName, candidate := range *r.byName.Load() {
		if proves(candidate) && (name == candidateName || name == AnyRole) &&
			(best.role == nil || candidate.rights > best.role.rights) {
			best = Grant{roles: r, name: candidateName, role: candidate}
		}
	}
	if err := r.throttle.verdict(ctx, addr, best.role != nil); err != nil {
		return Grant{}, err
	}
	return best, nil
}
