//go:build realdisk && linux

package realdisk

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// writes creates files, and remembers each one that was acknowledged.
type writes struct {
	mu           sync.Mutex
	acknowledged []client.File
}

// add creates a file with so many random bytes.
func (w *writes) add(ctx context.Context, kv *client.Client, size int) error {
	file := client.File{Path: "/written/" + rand.Text(), Value: make([]byte, size)}
	_, _ = rand.Read(file.Value) // never fails
	var err error
	file.CAS, err = kv.Set(ctx, file.Path, client.Missing, file.Value)
	if err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.acknowledged = append(w.acknowledged, file)
	return nil
}

// addMany creates files through one node, and stops at the first error.
func (w *writes) addMany(t *testing.T, n *harness.Node, count, size int) error {
	kv := n.Client()
	defer kv.Close()
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Patience)
	defer cancel()
	for range count {
		if err := w.add(ctx, kv, size); err != nil {
			return err
		}
	}
	return nil
}

// load writes through each of the nodes until stop is called.
func (w *writes) load(t *testing.T, nodes []*harness.Node) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	for _, n := range nodes {
		kv := n.Client()
		for _, size := range []int{10, 3000} {
			writers.Go(func() {
				for ctx.Err() == nil {
					_ = w.add(ctx, kv, size) // only what succeeds is promised
				}
			})
		}
		context.AfterFunc(ctx, func() { kv.Close() })
	}
	return func() {
		cancel()
		writers.Wait()
	}
}

func (w *writes) count() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.acknowledged)
}

// awaitMore waits until so many more writes have been acknowledged.
func (w *writes) awaitMore(t *testing.T, more int) {
	t.Helper()
	goal := w.count() + more
	testutil.Eventually(t, "more writes", func() bool { return w.count() >= goal })
}

// check fails unless n has every acknowledged write.
func (w *writes) check(t *testing.T, n *harness.Node) error {
	kv := n.Client()
	defer kv.Close()
	found := map[string]client.File{}
	for file, err := range kv.Walk(t.Context(), "/written/*") {
		if err != nil {
			return err
		}
		found[file.Path] = file
	}
	lost := 0
	for _, want := range w.acknowledged {
		got := found[want.Path]
		if got.CAS != want.CAS || !bytes.Equal(got.Value, want.Value) {
			lost++
		}
	}
	if lost > 0 {
		return fmt.Errorf("%s has lost %d of %d acknowledged writes", n.Name, lost, w.count())
	}
	return nil
}
