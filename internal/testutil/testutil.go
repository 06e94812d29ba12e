// Package testutil holds the helpers that the tests of every package share. It
// imports nothing else of kvd, so that any package's tests can use it.
package testutil

import (
	"errors"
	"testing"
	"time"
)

// Patience bounds a wait for something that must happen. It is generous, since
// the machine may be busy, and no test should depend on its running out.
const Patience = time.Minute

// longestPause bounds the pause between two polls, which starts at a millisecond.
const longestPause = 20 * time.Millisecond

var errStillFalse = errors.New("the condition is still false")

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Value returns the result of a call that should not fail, and panics if it did.
func Value[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Retry calls try until it returns nil. If Patience runs out first, the test
// ends with the last error.
func Retry(t testing.TB, what string, try func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waiting for %s: %v", what, err)
		}
		time.Sleep(pause)
	}
}

// Eventually is Retry for a condition that has no error to report.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	Retry(t, what, func() error {
		if holds() {
			return nil
		}
		return errStillFalse
	})
}
