package workload

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"kvd/client"
	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
)

// Each holder of a lock adds one to a counter that nothing else protects.
const (
	tableLock    = "LOCK holders"
	counterTable = "counters"
	counterKey   = "turns"

	fileLock    = "ELOCK holders"
	lockFile    = "/turns/lock"
	counterFile = "/turns/count"
)

func (w *Workload) recordTurn(lock string, turn check.Turn, err error) {
	turn.Outcome = w.recordOutcome(turn.Client, err)
	w.record(func() { w.turns[lock] = append(w.turns[lock], turn) })
}

func (w *Workload) tableTurn(ctx context.Context, a actor, tables handle) error {
	turn := check.Turn{Client: a.name}
	committing, err := tables.transaction(ctx, "RC", func(tx handle) (err error) {
		if _, err := tx.do(ctx, "LOCK", 0, counterKey); err != nil {
			return err
		}
		turn.Saw, err = tx.getNumber(ctx, counterTable, counterKey)
		if err != nil {
			return err
		}
		return tx.put(ctx, counterTable, counterKey, turn.Saw+1)
	})
	if committing {
		w.recordTurn(tableLock, turn, err)
	}
	return err
}

func (w *Workload) startFileLocker(n *harness.Node) {
	kv := w.cluster.Client(n)
	var session *client.Session
	leave := func() {
		if session != nil {
			ctx, cancel := w.request()
			defer cancel()
			_ = session.Close(ctx) // or else it expires
			session = nil
		}
	}
	w.repeat(fileLock, n.Name, func(a actor) (err error) {
		ctx, cancel := w.request()
		defer cancel()
		if session == nil {
			session, err = kv.NewSession(ctx)
			if err != nil {
				return err
			}
		}
		err = w.fileTurn(ctx, a, kv, session)
		if err != nil {
			leave()
		}
		if errors.Is(err, client.ErrLapsed) {
			return fmt.Errorf("%w: %w", kverr.ErrUnavailable, err)
		}
		return err
	}, leave)
}

func (w *Workload) fileTurn(
	ctx context.Context, a actor, kv *client.Client, session *client.Session,
) error {
	lock, err := session.Lock(ctx, lockFile)
	if err != nil {
		return err
	}
	turn := check.Turn{Client: a.name, Token: lock.Token()}
	turn.Saw, err = readCounter(ctx, clientFiles{kv})
	if err != nil {
		return err
	}
	_, err = kv.Txn(ctx,
		client.OpCheck(lockFile, turn.Token),
		client.OpSet(counterFile, client.Any, fmt.Append(nil, turn.Saw+1)))
	w.recordTurn(fileLock, turn, err)
	if err != nil {
		return err
	}
	return lock.Unlock(ctx)
}

func readCounter(ctx context.Context, files fileStore) (int64, error) {
	text, cas, err := files.Get(ctx, counterFile)
	if err != nil || cas == 0 {
		return 0, err
	}
	return strconv.ParseInt(text, 10, 64)
}
