package auth

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"strings"
)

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
func (r *Roles) LoginHMAC(
	ctx context.Context, addr, name, challenge, response string,
) (Grant, error) {
	given := []byte(strings.ToLower(response))
	return r.login(ctx, addr, name, func(candidate *role) bool {
		return hmac.Equal(given, []byte(Respond(candidate.password, challenge)))
	})
}

// login grants the named role if proves reports that the client knows its password.
func (r *Roles) login(
	ctx context.Context, addr, name string, proves func(*role) bool,
) (Grant, error) {
	if !r.Enabled() {
		return r.Anonymous(), nil
	}
	// Every role is tried, so the time taken does not tell which names exist.
	var best Grant
	for candidateName, candidate := range *r.byName.Load() {
		proven := proves(candidate)
		named := name == candidateName || name == AnyRole
		better := best.role == nil || candidate.rights > best.role.rights
		if proven && named && better {
			best = Grant{roles: r, name: candidateName, role: candidate}
		}
	}
	if err := r.throttle.verdict(ctx, addr, best.role != nil); err != nil {
		return Grant{}, err
	}
	return best, nil
}
