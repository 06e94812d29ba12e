package auth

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
	if g.role == nil {
		return g.roles.everyone
	}
	current := (*g.roles.byName.Load())[g.name]
	if current == nil || current.digest != g.role.digest {
		// A reload has removed the role or changed its password.
		return g.roles.everyone
	}
	return max(current.rights, g.roles.everyone)
}
