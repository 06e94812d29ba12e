package httpapi

import (
	"cmp"
	"net/http"

	"kvd/internal/kverr"
	"kvd/service"
	"kvd/service/auth"
)

// handler serves a request that was admitted with an Access: a service.Reader or a
// service.Operator. It returns an error only if it has written nothing.
type handler[Access any] func(*API, http.ResponseWriter, *http.Request, Access) error

// forReaders lets any role that may read use a handler.
func forReaders(serve handler[service.Reader]) serveFunc {
	return admitted((*service.Caller).Reader, serve)
}

// forOperators lets any role that may administer use a handler.
func forOperators(serve handler[service.Operator]) serveFunc {
	return admitted((*service.Caller).Operator, serve)
}

func admitted[Access any](admit func(*service.Caller) (Access, error), serve handler[Access]) serveFunc {
	return func(a *API, w http.ResponseWriter, r *http.Request) error {
		grant, loggedIn, err := a.login(r)
		if err != nil {
			return statusError{http.StatusUnauthorized, err}
		}
		access, err := admit(a.Service.NewCaller(grant))
		switch {
		case err == nil:
			return serve(a, w, r, access)
		case loggedIn:
			return refuse(http.StatusForbidden, "%w: this role may not do that", kverr.ErrDenied)
		}
		return refuse(http.StatusUnauthorized, "%w: this needs a role's password", kverr.ErrDenied)
	}
}

// login takes basic authentication. An empty user name stands for whichever role
// has the password.
func (a *API) login(r *http.Request) (grant auth.Grant, loggedIn bool, err error) {
	name, password, given := r.BasicAuth()
	if !given {
		return a.Roles.Anonymous(), false, nil
	}
	grant, err = a.Roles.Login(r.Context(), r.RemoteAddr, cmp.Or(name, auth.AnyRole), password)
	return grant, err == nil, err
}
