package client

import (
	"context"
	"errors"
	"testing"

	"kvd/internal/testutil"
)

// queueUpload starts a write that has to wait, and returns where its outcome will be.
func queueUpload(ctx context.Context, t *testing.T, g *uploadGate, size int) <-chan error {
	waiting := func() int {
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.waiting.Len()
	}
	before := waiting()
	outcome := make(chan error, 1)
	go func() { outcome <- g.enter(ctx, size) }()
	testutil.Eventually(t, "the write waits", func() bool { return waiting() > before })
	return outcome
}

func TestUploadThatGivesUpLetsTheNextIn(t *testing.T) {
	var g uploadGate
	testutil.Must(t, g.enter(t.Context(), largeWrite))
	ctx, cancel := context.WithCancel(t.Context())
	huge := queueUpload(ctx, t, &g, 2*uploadBytes)
	next := queueUpload(t.Context(), t, &g, largeWrite)
	cancel()
	if err := <-huge; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	testutil.Must(t, <-next)

	huge = queueUpload(t.Context(), t, &g, 2*uploadBytes)
	g.leave(largeWrite, false)
	g.leave(largeWrite, false)
	testutil.Must(t, <-huge)
}

func TestUploadThatFindsNoNodeLetsAllIn(t *testing.T) {
	var g uploadGate
	testutil.Must(t, g.enter(t.Context(), uploadBytes))
	first := queueUpload(t.Context(), t, &g, uploadBytes)
	second := queueUpload(t.Context(), t, &g, uploadBytes)
	g.leave(uploadBytes, true)
	testutil.Must(t, <-first)
	testutil.Must(t, <-second)
}
