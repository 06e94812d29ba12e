package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// releaseCommit is the first release, which speaks only cluster version 1.
const releaseCommit = "defe320"

var errNoHistory = errors.New("this tree has no git history with the release, " + releaseCommit)

var buildRelease = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	if err := runIn(root, "git", "cat-file", "-e", releaseCommit+"^{commit}"); err != nil {
		return "", errNoHistory
	}
	source := filepath.Join(buildDir, "release")
	if err := os.Mkdir(source, 0o700); err != nil {
		return "", err
	}
	archive := source + ".tar"
	if err := runIn(root, "git", "archive", "-o", archive, releaseCommit); err != nil {
		return "", err
	}
	if err := runIn(source, "tar", "-xf", archive); err != nil {
		return "", err
	}
	binary := filepath.Join(buildDir, "kvd-release")
	// Its own packages compile much faster without optimization, and the rest are cached.
	return binary, runIn(source, "go", "build", "-tags=faults", "-gcflags=kvd/...=-N -l -dwarf=false",
		"-buildvcs=false", "-ldflags=-w", "-o", binary, "./cmd/kvd")
})

func runIn(dir, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", name, err, out)
	}
	return nil
}

// ReleaseBinary returns the path of the released kvd, which it builds from git's
// history, with failpoints. In a tree without that history it skips the test. The
// build takes longer than any test, so without -long it skips the test too.
func ReleaseBinary(t testing.TB) string {
	t.Helper()
	SkipUnlessLong(t)
	binary, err := buildRelease()
	if errors.Is(err, errNoHistory) {
		t.Skip(err)
	}
	if err != nil {
		t.Fatalf("building the release: %v", err)
	}
	return binary
}
