package service

import (
	"context"
	"errors"

	"kvd/store"
	"kvd/store/tree"
	"kvd/watch"
)

// WatchOptions says what to watch, and from when.
type WatchOptions struct {
	Glob *tree.Glob
	// From is the first revision whose change is wanted, past or future. With 0,
	// the watch starts after every write that was acknowledged before the call.
	From store.Revision
	// Initial sends the matching files first and then their changes, with no gap
	// or overlap. From must be 0.
	Initial bool
	// Patient keeps the watch going while the node is cut off, for up to
	// Config.OutageWait. It is for clients that do not watch again after an error.
	// From must be set.
	Patient bool
	// HideStreamingFiles is as in Page, and applies to the changes.
	HideStreamingFiles bool
	// Wake is called when Poll has something new, and must not block. A front-end
	// that uses Follow leaves it nil.
	Wake func()
}

// Watch is a stream of changes, in order and each once. It is for one goroutine
// at a time, which must be the one on which its request ends.
type Watch struct {
	reader  Reader
	request Request
	options WatchOptions
	woken   chan struct{} // for Follow

	initial *Listing // the files that are still to be sent before any change
	// watcher is nil while a patient watch waits for the end of an outage. The next
	// one then starts at resumeAt.
	watcher  *watch.Watcher
	resumeAt store.Revision
}

// Watch gives done a watch that is in force, and that ends with req. If
// options.From is set, done is called before Watch returns. It fails with
// ErrCompacted if From has left the history, and with ErrUnavailable if the node
// has no leader and the watch is not patient.
func (r Reader) Watch(req Request, options WatchOptions, done func(*Watch, error)) {
	w := &Watch{reader: r, request: req, options: options}
	if options.Wake == nil {
		w.woken = make(chan struct{}, 1)
		w.options.Wake = w.wakeFollow
	}
	finish := func(err error) {
		if err != nil {
			done(nil, err)
			return
		}
		done(w, nil)
	}
	if options.From != 0 {
		finish(w.start(options.From))
		return
	}
	// A node that lags must first catch up, or it would report old changes as new.
	r.Latest(func(now State, err error) {
		if err == nil {
			err = w.startAfter(now)
		}
		finish(err)
	})
}

func (w *Watch) startAfter(now State) error {
	if !w.options.Initial {
		return w.start(now.Rev() + 1)
	}
	initial, err := now.Walk(w.options.Glob, Page{})
	if err != nil {
		return err
	}
	w.request.OnEnd(initial.Close)
	w.initial = initial
	return w.start(initial.snapshot.Rev() + 1)
}

func (w *Watch) start(from store.Revision) error {
	watcher, err := w.newWatcher(from)
	// A patient watch tries again in its first Poll, before which it may not be woken.
	canWait := w.options.Patient && errors.Is(err, errCutOff)
	if err != nil && !canWait {
		return err
	}
	w.watcher = watcher
	w.resumeAt = from
	w.request.OnEnd(w.closeWatcher) // whichever watcher it has by then
	return nil
}

// restart replaces the watcher with one that starts at from, and returns as Poll does.
// A patient watch on a node that is cut off gets none, and is woken to try again.
func (w *Watch) restart(from store.Revision) (more bool, err error) {
	watcher, err := w.newWatcher(from)
	w.closeWatcher()
	w.watcher = watcher
	w.resumeAt = from
	if err == nil || !w.options.Patient {
		return err == nil, err
	}
	waitsOn := w.reader.service.retryAfterOutage(w.request, err, w.options.Wake)
	if waitsOn {
		return false, nil
	}
	return false, err
}

func (w *Watch) newWatcher(from store.Revision) (*watch.Watcher, error) {
	s := w.reader.service
	if s.cutOff.Load() {
		return nil, errCutOff
	}
	s.node.ExpectCommits()
	return s.hub.Watch(w.options.Glob, from, w.options.Wake)
}

func (w *Watch) closeWatcher() {
	if w.watcher != nil {
		w.watcher.Close()
	}
}

// Poll offers the next few entries, perhaps none. take must not block or use the
// store. Call Poll once to begin, again at once if more is true, and otherwise
// after the next Wake.
//
// An error ends the watch: ErrCompacted if it has fallen behind the history,
// ErrUnavailable if the node has no leader, ErrDenied if the role may no longer read.
func (w *Watch) Poll(take func(Entry) Verdict) (more bool, err error) {
	if w.initial == nil {
		return w.pollChanges(take)
	}
	done, err := w.initial.Step(take)
	if done {
		w.initial.Close()
		w.initial = nil
	}
	return err == nil, err
}

func (w *Watch) pollChanges(take func(Entry) Verdict) (more bool, err error) {
	if err := w.reader.Recheck(); err != nil {
		return false, err
	}
	if w.watcher == nil {
		return w.restart(w.resumeAt)
	}
	var putBack store.Revision
	more, err = w.watcher.Poll(func(e tree.Event) bool {
		if w.options.HideStreamingFiles && isUnlisted(w.options.Glob.String(), e.Path) {
			return true
		}
		entry := Entry{Path: e.Path, File: tree.File{Rev: e.Rev, Value: e.Value}, Changed: e.Rev}
		if e.Deleted {
			entry.File.Rev = tree.Missing
		}
		verdict := take(entry)
		if verdict == PutBack {
			putBack = e.Rev
		}
		return verdict == Continue
	})
	if w.options.Patient && errors.Is(err, errCutOff) {
		return w.restart(w.Delivered() + 1)
	}
	if err != nil || putBack == 0 {
		return more, err
	}

	// A watcher cannot take an event back, but a new one can start at that event.
	return w.restart(putBack)
}

// Delivered returns a revision up to which Poll has offered every matching change.
func (w *Watch) Delivered() store.Revision {
	if w.watcher == nil {
		return w.resumeAt - 1
	}
	return w.watcher.Delivered()
}

// Follow is Poll for a front-end that can block. It offers entries as they come,
// and returns nil once take says Stop or PutBack. It can then be called again,
// which is how to send entries on between calls.
func (w *Watch) Follow(ctx context.Context, take func(Entry) Verdict) error {
	stopped := false
	takeUntilStopped := func(entry Entry) Verdict {
		verdict := take(entry)
		stopped = verdict != Continue
		return verdict
	}
	for ctx.Err() == nil {
		more, err := w.Poll(takeUntilStopped)
		if err != nil || stopped {
			return err
		}
		if more {
			continue
		}
		select {
		case <-w.woken:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (w *Watch) wakeFollow() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}
