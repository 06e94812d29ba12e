package workload

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"kvd/integration/internal/check"
	"kvd/internal/testutil"
)

// AwaitProgress waits until every kind of client has succeeded once more.
func (w *Workload) AwaitProgress() {
	w.t.Helper()
	var before map[string]int
	w.record(func() { before = maps.Clone(w.successes) })
	testutil.Retry(w.t, "the clients to make progress", func() (err error) {
		w.record(func() {
			for kind, count := range w.successes {
				if count == before[kind] {
					err = errors.Join(err, fmt.Errorf("no success for: %s", kind))
				}
			}
		})
		return err
	})
}

// AwaitRequests waits until so many more requests have ended, for files and for cells alike.
func (w *Workload) AwaitRequests(count int) {
	w.t.Helper()
	var files, cells int
	w.record(func() {
		files = len(w.files)
		cells = len(w.cells)
	})
	testutil.Retry(w.t, "more requests", func() (err error) {
		w.record(func() {
			if ended := min(len(w.files)-files, len(w.cells)-cells); ended < count {
				err = fmt.Errorf("%d of %d have ended", ended, count)
			}
		})
		return err
	})
}

// Finish stops the clients of a cluster whose faults are over, reads everything
// once more on each node, so that a lost write shows, and returns all violations.
func (w *Workload) Finish() error {
	w.t.Helper()
	w.AwaitProgress()
	w.stop()
	w.clients.Wait()
	counters := map[string]int64{}
	var watchersErr error
	for i, n := range w.cluster.Nodes {
		files := doozerFiles{n.Doozer()}
		w.withTables(n, func(ctx context.Context, tables handle) (err error) {
			if i == 0 {
				watchersErr = w.endWatchers(ctx, files)
			}
			counters[fileLock], err = readCounter(ctx, files)
			if err != nil {
				return err
			}
			counters[tableLock], err = tables.getNumber(ctx, counterTable, counterKey)
			if err != nil {
				return err
			}
			if err := w.readAll(ctx, "the last reader on "+n.Name, files, tables); err != nil {
				return err
			}
			return w.audit(ctx, actor{}, tables)
		})
	}
	return errors.Join(watchersErr, w.judge(counters))
}

func (w *Workload) readAll(
	ctx context.Context, client string, files fileStore, tables handle,
) error {
	for epoch := range w.epoch.Load() + 1 {
		for i := range keysPerEpoch {
			op := check.Op{Client: client, Key: key(epoch, i), Action: check.Get}
			if err := w.doCell(ctx, tables, op); err != nil {
				return err
			}
			if err := w.doFile(ctx, files, &op); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *Workload) judge(counters map[string]int64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	violations := slices.Clone(w.unexpected[:min(len(w.unexpected), 5)])
	note := func(subject string, err error) {
		if err != nil {
			violations = append(violations, fmt.Errorf("%s: %w", subject, err))
		}
	}
	note("files", check.Linearizable(w.files))
	note("cells", check.Linearizable(w.cells))
	note("watches", check.Watches(w.streams, w.files))
	for _, bank := range banks {
		note(bank, check.Conserved(w.audits[bank], accounts*openingBalance))
	}
	for lock, final := range counters {
		note(lock, check.OneHolder(w.turns[lock], final))
	}
	outcomes := map[check.Outcome]int{}
	for _, op := range slices.Concat(w.files, w.cells) {
		outcomes[op.Outcome]++
	}
	w.t.Logf("checked file and cell requests: %v; successes: %v", outcomes, w.successes)
	return errors.Join(violations...)
}
