// Package harness runs real kvd processes for tests. It needs no root, and its
// API is not promised to anyone outside this repository.
//
// The binary is built once per run, with failpoints, and with the race detector
// if the tests have it. A race or a panic in a node fails the test that started
// it, a failed test shows its nodes' logs, and no process outlives the run.
package harness

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// parallelTests is above the number of cores because most tests here wait.
const parallelTests = "10"

var buildDir string

var long = flag.Bool("long", false, "run every variant of each test, and at full size")

// Sized returns the second value under the flag -long, which CI sets, and
// otherwise the first. A short test must still meet its kind of fault.
func Sized[T any](short, full T) T {
	if *long {
		return full
	}
	return short
}

// SkipUnlessLong leaves a test to CI, which keeps the README's tests short.
func SkipUnlessLong(t testing.TB) {
	t.Helper()
	if !*long {
		t.Skip("needs -long")
	}
}

// Main is the whole TestMain of a package that uses the harness.
func Main(m *testing.M) {
	flag.Parse()
	chosen := false
	flag.Visit(func(f *flag.Flag) { chosen = chosen || f.Name == "test.parallel" })
	if !chosen {
		_ = flag.Set("test.parallel", parallelTests)
	}
	var err error
	buildDir, err = os.MkdirTemp("", "kvd-test-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	_ = os.RemoveAll(buildDir)
	os.Exit(code)
}

// Race reports whether the tests, and so the nodes, run under the race detector.
func Race() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func moduleRoot() (string, error) {
	if buildDir == "" {
		return "", errors.New("TestMain must call harness.Main")
	}
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", err
	}
	return filepath.Dir(strings.TrimSpace(string(module))), nil
}

var build = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	if err := visitSources(root); err != nil {
		return "", err
	}
	binary := filepath.Join(buildDir, "kvd")
	cmd := exec.Command("go", "build", "-tags=faults", fmt.Sprint("-race=", Race()),
		"-buildvcs=false", "-ldflags=-w", "-o", binary, "./cmd/kvd")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return binary, nil
})

// visitSources opens everything that the binary is built from. Go's test cache
// knows only of the files that the test process itself has looked at, so without
// this a cached pass would outlive a change to the server.
func visitSources(root string) error {
	const ownDirs = "{{if and .Module .Module.Main}}{{.Dir}}{{end}}"
	list := exec.Command("go", "list", "-tags=faults", "-deps", "-f", ownDirs, "./cmd/kvd")
	list.Dir = root
	list.Stderr = os.Stderr
	dirs, err := list.Output()
	if err != nil {
		return fmt.Errorf("listing the packages of kvd: %w", err)
	}
	sources := strings.Split(strings.TrimSpace(string(dirs)), "\n")
	sources = append(sources, filepath.Join(root, "go.mod"))
	for _, source := range sources {
		// Walking also reaches embedded files, which may lie in folders below.
		err := filepath.WalkDir(source, func(_ string, _ fs.DirEntry, err error) error {
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Binary returns the path of kvd.
func Binary(t testing.TB) string {
	t.Helper()
	binary, err := build()
	if err != nil {
		t.Fatalf("building kvd: %v", err)
	}
	return binary
}
