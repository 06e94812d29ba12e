package wiretest

import (
	"os"
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
	"kvd/service/auth"
)

// Roles loads a role file with that content. rewrite changes it and reloads.
func Roles(t testing.TB, content string) (roles *auth.Roles, rewrite func(content string)) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "roles.json")
	write := func(content string) {
		testutil.Must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	write(content)
	roles, err := auth.Load(auth.Config{File: path})
	testutil.Must(t, err)
	return roles, func(content string) {
		write(content)
		testutil.Must(t, roles.Reload())
	}
}
