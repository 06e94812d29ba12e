package httpapi

import (
	"embed"
	"io/fs"
	"net/http"
	"net/http/pprof"
)

// Right is what a route needs of its caller.
type Right int

const (
	// Anyone needs no password, and learns nothing but whether the node works.
	Anyone Right = iota
	// Reader is any role that may read.
	Reader
	// Admin is a role that may write.
	Admin
)

// Route is one thing that the port serves.
type Route struct {
	// Method and Pattern are as http.ServeMux takes them.
	Method, Pattern string
	Needs           Right
	// Pprof marks the routes that exist only with Config.Pprof.
	Pprof bool

	// serve returns an error only if it has written nothing.
	serve func(*API, http.ResponseWriter, *http.Request) error
}

const healthPath = "/healthz"

// Routes lists everything that the port serves. Whatever changes something or
// costs much is not a GET, which any web page can make a browser send.
func Routes() []Route {
	const get, post, del = http.MethodGet, http.MethodPost, http.MethodDelete
	return []Route{
		{get, healthPath, Anyone, false, (*API).serveHealth},
		{get, "/readyz", Anyone, false, (*API).serveReadiness},
		{get, "/metrics", Reader, false, (*API).serveMetrics},

		{get, "/v1/status", Reader, false, asJSON((*API).status)},
		{get, "/v1/cluster", Reader, false, asJSON((*API).cluster)},
		{post, "/v1/hashes", Reader, false, asJSON((*API).hashes)},
		{del, "/v1/members/{id}", Admin, false, asJSON((*API).removeMember)},
		{post, "/v1/leader", Admin, false, asJSON((*API).transferLeadership)},
		{post, "/v1/backup", Admin, false, (*API).serveBackup},

		{get, "/{$}", Reader, false, (*API).serveAsset},
		{get, "/ui/{asset}", Reader, false, (*API).serveAsset},
		{get, "/ui/data/changed", Reader, false, asJSON((*API).awaitChange)},
		{get, "/ui/data/dir", Reader, false, asJSON((*API).listDir)},
		{get, "/ui/data/file", Reader, false, asJSON((*API).readFile)},
		{get, "/ui/data/sessions", Reader, false, asJSON((*API).listSessions)},
		{get, "/ui/data/locks", Reader, false, asJSON((*API).listLocks)},
		{get, "/ui/data/names", Reader, false, asJSON((*API).listNames)},
		{get, "/ui/data/cells", Reader, false, asJSON((*API).listCells)},

		{get, "/debug/pprof/", Admin, true, plain(pprof.Index)},
		{get, "/debug/pprof/profile", Admin, true, plain(pprof.Profile)},
		{get, "/debug/pprof/trace", Admin, true, plain(pprof.Trace)},
	}
}

func plain(handler http.HandlerFunc) func(*API, http.ResponseWriter, *http.Request) error {
	return func(_ *API, w http.ResponseWriter, r *http.Request) error {
		handler(w, r)
		return nil
	}
}

//go:embed web
var assets embed.FS

func (*API) serveAsset(w http.ResponseWriter, r *http.Request) error {
	name := "web/index.html"
	if asset := r.PathValue("asset"); asset != "" {
		name = "web/" + asset
	}
	if _, err := fs.Stat(assets, name); err != nil {
		return refuse(http.StatusNotFound, "the web view has no such file")
	}
	http.ServeFileFS(w, r, assets, name)
	return nil
}
