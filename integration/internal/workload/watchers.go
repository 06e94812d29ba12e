package workload

import (
	"context"
	"fmt"
	"time"

	"kvd/integration/internal/check"
	"kvd/proto/doozer/doozertest"
)

const (
	watched = "/k/*"
	// lastFile is written when all else is over, and ends the watchers.
	lastFile = "/k/last"
)

// startWatchers follows the whole run on each node, and through the Go client on any.
func (w *Workload) startWatchers() {
	for _, n := range w.cluster.Nodes {
		w.watchers.Go(func() {
			name := "the doozer watcher on " + n.Name
			next := int64(1)
			for next != 0 && w.t.Context().Err() == nil {
				next = w.followDoozer(name, n.DoozerAddr, next)
				time.Sleep(redialTime)
			}
		})
	}
	kv := w.cluster.Client()
	w.watchers.Go(func() {
		const name = "the Go client's watcher"
		for e, err := range kv.Watch(w.t.Context(), watched, 1) {
			if err != nil {
				w.recordOutcome(name, err)
				return
			}
			w.recordEvent(name, check.Event{Rev: e.Rev, Path: e.Path, Value: string(e.Value)})
			if e.Path == lastFile {
				return
			}
		}
	})
}

// followDoozer returns the revision to resume from, or 0 at the end of the run.
func (w *Workload) followDoozer(name, addr string, next int64) int64 {
	conn, err := doozertest.Dial(w.t.Context(), addr)
	if err != nil {
		return next
	}
	defer conn.Close()
	stream := conn.Watch(watched, next)
	for {
		e, err := stream.Next(w.t.Context())
		if err != nil {
			w.recordOutcome(name, doozerError(err))
			return next
		}
		event := check.Event{Rev: e.GetSeqn(), Path: e.GetPath(), Value: string(e.GetValue())}
		w.recordEvent(name, event)
		if e.GetPath() == lastFile {
			return 0
		}
		next = e.GetSeqn() + 1
	}
}

func (w *Workload) recordEvent(watcher string, e check.Event) {
	w.record(func() { w.streams[watcher] = append(w.streams[watcher], e) })
}

// endWatchers writes lastFile and waits until every watcher has seen it.
func (w *Workload) endWatchers(ctx context.Context, files fileStore) error {
	op := check.Op{
		Client:  "the last writer",
		Key:     lastFile,
		Action:  check.Set,
		Version: check.Version{Value: "last"},
	}
	if err := w.doFile(ctx, files, &op); err != nil {
		return err
	}
	ended := make(chan struct{})
	go func() { // ends with the test at the latest, as the watchers do
		w.watchers.Wait()
		close(ended)
	}()
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("a watcher never heard of %s", lastFile)
	}
}
