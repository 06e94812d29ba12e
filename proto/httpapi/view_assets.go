package httpapi

import (
	"embed"
	"io/fs"
	"net/http"

	"kvd/service"
)

//go:embed web
var assets embed.FS

func (*API) serveAsset(w http.ResponseWriter, r *http.Request, _ service.Reader) error {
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
