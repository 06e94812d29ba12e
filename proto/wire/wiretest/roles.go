package wiretest

import (
	"os"
	"path/filepath"
	"testing"

	"kvd/service/auth"
)

// Roles loads a role file with that content. rewrite changes it and reloads.
func Roles(t testing.TB, content string) (roles *auth.Roles, rewrite func(content string)) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "roles.json")
	write := func(content string) {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(content)
	roles, err := auth.Load(auth.Config{File: path})
	if err != nil {
		t.Fatal(err)
	}
	return roles, func(content string) {
		write(content)
		if err := roles.Reload(); err != nil {
			t.Fatal(err)
		}
	}
}
