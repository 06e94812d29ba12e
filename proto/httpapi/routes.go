package httpapi

import (
	"net/http"
	"net/http/pprof"

	"kvd/service"
)

// Route is one thing that the port serves.
type Route struct {
	// Method and Pattern are as http.ServeMux takes them.
	Method, Pattern string
	// Pprof marks the routes that exist only with Config.Pprof.
	Pprof bool

	serve serveFunc
}

// serveFunc answers a request. It returns an error only if it has written nothing.
type serveFunc func(*API, http.ResponseWriter, *http.Request) error

const healthPath = "/healthz"

// Routes lists everything that the port serves. Whatever changes something or
// costs much is not a GET, which any web page can make a browser send.
func Routes() []Route {
	return []Route{
		// These two need no password, and tell nothing but whether the node works.
		get(healthPath, (*API).serveHealth),
		get("/readyz", (*API).serveReadiness),

		get("/metrics", forReaders((*API).serveMetrics)),
		get("/v1/status", forReaders(asJSON((*API).status))),
		get("/v1/cluster", forReaders(asJSON((*API).cluster))),
		post("/v1/hashes", forReaders(asJSON((*API).hashes))),

		del("/v1/members/{id}", forOperators(asJSON((*API).removeMember))),
		post("/v1/leader", forOperators(asJSON((*API).transferLeadership))),
		post("/v1/backup", forOperators((*API).serveBackup)),

		get("/{$}", forReaders((*API).serveAsset)),
		get("/ui/{asset}", forReaders((*API).serveAsset)),
		get("/ui/data/changed", forReaders(asJSON((*API).awaitChange))),
		get("/ui/data/dir", forReaders(asJSON((*API).listDir))),
		get("/ui/data/file", forReaders(asJSON((*API).readFile))),
		get("/ui/data/sessions", forReaders(asJSON((*API).listSessions))),
		get("/ui/data/locks", forReaders(asJSON((*API).listLocks))),
		get("/ui/data/names", forReaders(asJSON((*API).listNames))),
		get("/ui/data/cells", forReaders(asJSON((*API).listCells))),

		profile("/debug/pprof/", pprof.Index),
		profile("/debug/pprof/profile", pprof.Profile),
		profile("/debug/pprof/trace", pprof.Trace),
	}
}

func get(pattern string, serve serveFunc) Route {
	return Route{Method: http.MethodGet, Pattern: pattern, serve: serve}
}

func post(pattern string, serve serveFunc) Route {
	return Route{Method: http.MethodPost, Pattern: pattern, serve: serve}
}

func del(pattern string, serve serveFunc) Route {
	return Route{Method: http.MethodDelete, Pattern: pattern, serve: serve}
}

// profile is a route of net/http/pprof, for operators.
func profile(pattern string, handle http.HandlerFunc) Route {
	serve := func(_ *API, w http.ResponseWriter, r *http.Request, _ service.Operator) error {
		handle(w, r)
		return nil
	}
	route := get(pattern, forOperators(serve))
	route.Pprof = true
	return route
}
