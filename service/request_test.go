package service_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"kvd/service"
)

func TestHooksRunOnceAndLaterOnesFirst(t *testing.T) {
	var req service.BlockingRequest
	var ran []string
	req.OnEnd(func() { ran = append(ran, "first") })
	req.OnEnd(func() { ran = append(ran, "second") })
	req.End()
	req.OnEnd(func() { ran = append(ran, "after the end") })
	req.End()
	if !slices.Equal(ran, []string{"second", "first", "after the end"}) {
		t.Errorf("ran %q", ran)
	}
}

func TestAwaitGivesUpWithoutBlockingALateAnswer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var answer func(int, error)
	_, err := service.Await(ctx, func(done func(int, error)) { answer = done })
	answer(1, nil) // on a goroutine of the node, this must not block
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAwaitPrefersAnAnswerThatHasComeToAnEndedContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 100 { // select chooses at random
		got, err := service.Await(ctx, func(done func(int, error)) { done(7, nil) })
		if got != 7 || err != nil {
			t.Fatalf("got %d, %v", got, err)
		}
	}
}
