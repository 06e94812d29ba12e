package integration

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"kvd/client"
	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
)

// lockAction is a step that the model does not see, since locks change no data.
const lockAction check.Action = "lock"

var (
	updateKeys    = []string{"aa", "ab", "b"}
	updateColumns = []string{"x", "y", "z"}
	errGaveUp     = errors.New("the function gave up")
)

// randomStep returns any operation of a Tx. A put writes value.
func randomStep(random *rand.Rand, value string) check.Step {
	pick := func(from []string) string { return from[random.IntN(len(from))] }
	actions := []check.Action{
		check.Get, check.Get, check.Scan, lockAction,
		check.Set, check.Set, check.Delete, check.Delete,
	}
	s := check.Step{Action: actions[random.IntN(len(actions))], Key: pick(updateKeys)}
	if random.IntN(3) == 0 {
		s.Columns = []string{pick(updateColumns)}
	}
	switch s.Action {
	case check.Set:
		s.Cells = []check.Cell{{Key: s.Key, Column: pick(updateColumns), Value: value}}
	case check.Scan:
		s.End = pick([]string{"", "ab", "ac", "c"})
		s.Reverse = random.IntN(2) == 0
		s.Limit = random.IntN(3)
	}
	return s
}

// perform runs a step, and fills in what it read.
func perform(ctx context.Context, tx *client.Tx, s *check.Step) error {
	record := func(row client.Row) {
		for _, c := range row.Columns {
			cell := check.Cell{Key: row.Key, Column: c.Name, Value: string(c.Value)}
			s.Cells = append(s.Cells, cell)
		}
	}
	switch s.Action {
	case check.Get:
		row, err := tx.Get(ctx, "t", s.Key, s.Columns...)
		record(row)
		if errors.Is(err, client.ErrNotFound) {
			return nil
		}
		return err
	case check.Scan:
		keys := client.Range{From: s.Key, To: s.End, Reverse: s.Reverse, Limit: s.Limit}
		for row, err := range tx.Scan(ctx, "t", keys, s.Columns...) {
			if err != nil {
				return err
			}
			record(row)
		}
		return nil
	case check.Set:
		column := client.Column{Name: s.Cells[0].Column, Value: []byte(s.Cells[0].Value)}
		return tx.Put(ctx, "t", client.Row{Key: s.Key, Columns: []client.Column{column}})
	case check.Delete:
		return tx.Delete(ctx, "t", s.Key, s.Columns...)
	}
	return tx.Lock(ctx, s.Key)
}

// randomUpdate runs an Update whose function succeeds, fails or panics, and returns its last run.
func randomUpdate(
	ctx context.Context, k *client.Keyspace, random *rand.Rand, name string,
) (last check.Transaction, err error) {
	var plan []check.Step
	for i := range 1 + random.IntN(4) {
		plan = append(plan, randomStep(random, fmt.Sprint(name, ".", i)))
	}
	const fails, panics = 0, 1
	ending := random.IntN(6)
	defer func() {
		if p := recover(); p != nil && p != any(name) {
			panic(p)
		}
	}()
	err = k.Update(ctx, func(tx *client.Tx) error {
		last.Steps = nil
		for _, s := range plan {
			if err := perform(ctx, tx, &s); err != nil {
				return err
			}
			if s.Action != lockAction {
				last.Steps = append(last.Steps, s)
			}
		}
		switch ending {
		case fails:
			return errGaveUp
		case panics:
			panic(name)
		}
		return nil
	})
	last.Committed = err == nil
	if errors.Is(err, errGaveUp) {
		err = nil
	}
	return last, err
}

// checkUpdates has workers run random Updates through all the nodes, and judges the history.
func checkUpdates(t *testing.T, c *harness.Cluster, seed uint64) {
	const workers, updatesEach = 6, 50
	ctx := patiently(t)
	start := time.Now()
	histories := make([][]check.Transaction, workers)
	var running sync.WaitGroup
	for worker := range workers {
		k := c.Nodes[worker%len(c.Nodes)].Client().Keyspace(fmt.Sprint("seed", seed))
		random := rand.New(rand.NewPCG(seed, uint64(worker)))
		running.Go(func() {
			for i := range updatesEach {
				called := time.Since(start)
				last, err := randomUpdate(ctx, k, random, fmt.Sprint(worker, ".", i))
				if err != nil {
					t.Errorf("seed %d: %v", seed, err)
					return
				}
				last.Call = called
				last.Return = time.Since(start)
				histories[worker] = append(histories[worker], last)
			}
		})
	}
	running.Wait()
	if err := check.Serializable(slices.Concat(histories...)); err != nil {
		t.Fatalf("seed %d: %v", seed, err)
	}
}

func TestUpdatesAreStrictlySerializable(t *testing.T) {
	t.Parallel()
	harness.SkipUnlessLong(t)
	c := harness.Start(t, harness.Options{})
	for seed := range uint64(5) {
		checkUpdates(t, c, seed)
	}
}

func TestUpdatesAreStrictlySerializableOnTheRelease(t *testing.T) {
	t.Parallel()
	c := startReleased(t, harness.Options{})
	for seed := range uint64(2) {
		checkUpdates(t, c, seed)
	}
}
