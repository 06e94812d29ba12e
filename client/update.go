package client

import (
	"context"
	"errors"
	"time"

	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

// Update's function reads the latest commits, and watches what it reads. So a run may see
// a mix of states, and its outcome counts only if none of its watches has fired. The commit
// checks that if there are writes. After any other ending, confirmReads asks the node.
//
// A function that only reads busy rows might never pass that check, and a node of the first
// release cannot make it. The next run is then a trial: it reads a snapshot, which needs no
// check. A trial cannot commit writes, so if it has any, a watched run follows.

const (
	// Bounds on the pause before Update runs a transaction again.
	minConflictPause = time.Millisecond
	maxConflictPause = 200 * time.Millisecond

	staleRunsBeforeTrial = 3
)

// Reasons to run a function again, beside a conflict and a deadlock.
var (
	errStaleReads  = errors.New("what the function read has changed")
	errCannotCheck = errors.New("the node cannot check what the function read")
	errTrialWrote  = errors.New("the function wrote after reading a snapshot")
)

// Update runs fn in a transaction and commits it, unless fn or one of its calls
// on the Tx fails. If another commit changed something that fn read, or there was
// a deadlock, or the node was lost before the commit, it runs fn again, until ctx
// ends. So transactions are serializable, and fn should have no other effects.
// If the cluster was restored since fn first ran, Update fails with ErrHistoryChanged.
//
// A run that is going to be repeated may see a mix of states, and its error or panic is
// dropped. The last run has seen one state, even if it fails or writes nothing, unless
// one of its calls on the Tx was refused or ctx has ended.
// To only read, [Keyspace.View] is cheaper.
func (k *Keyspace) Update(ctx context.Context, fn func(*Tx) error) error {
	ctx = obigclient.InOneHistory(ctx)
	mode := watched
	staleRuns := 0
	for pause := minConflictPause; ; pause = min(2*pause, maxConflictPause) {
		var fnErr error // kept apart, so that a failure of fn's own is never retried
		err := k.client.retry(ctx, func(l *link) error {
			tx, err := k.begin(ctx, l, mode)
			if err != nil {
				return err
			}
			defer tx.abort()
			l.History().Bind(ctx)
			fnErr, err = tx.call(ctx, fn)
			if err != nil {
				return err
			}
			return tx.finish(ctx, fnErr)
		})
		switch {
		case err == nil:
			return fnErr
		case errors.Is(err, errStaleReads):
			staleRuns++
			if staleRuns >= staleRunsBeforeTrial {
				mode = trial
			}
		case errors.Is(err, errCannotCheck):
			mode = trial
		case errors.Is(err, errTrialWrote):
			mode = watched
		case !collided(err):
			return failed("update keyspace", k.name, err)
		}
		if err := sleepJittered(ctx, pause); err != nil {
			return failed("update keyspace", k.name, err)
		}
	}
}

// collided reports whether err says that another transaction got in the way.
func collided(err error) bool {
	return errors.Is(err, kverr.ErrConflict) || errors.Is(err, kverr.ErrDeadlock)
}

// call runs fn. If fn panics in a run that must be repeated, call stops the panic and
// returns the reason as err. Any other panic goes on, with its stack.
func (tx *Tx) call(ctx context.Context, fn func(*Tx) error) (fnErr, err error) {
	returned := false
	defer func() {
		switch {
		case returned:
		case tx.err == nil:
			err = tx.confirmReads(ctx)
		case errors.Is(tx.err, ErrUnavailable), collided(tx.err):
			err = tx.err
		}
		if err != nil {
			_ = recover()
		}
	}()
	fnErr = fn(tx)
	returned = true
	return fnErr, nil
}

// finish commits, unless the function has failed. It returns nil if the run's outcome stands.
func (tx *Tx) finish(ctx context.Context, fnErr error) error {
	switch {
	case tx.err != nil:
		return tx.err
	case fnErr != nil:
		return tx.confirmReads(ctx)
	case tx.wrote && tx.mode == trial:
		return errTrialWrote
	case !tx.wrote:
		if err := tx.confirmReads(ctx); err != nil {
			return err
		}
	}
	return tx.commit(ctx)
}

// confirmReads returns nil if all that the transaction has read was true at one time.
func (tx *Tx) confirmReads(ctx context.Context) error {
	if tx.mode != watched || tx.reads <= 1 { // a snapshot, or one request, shows one state
		return nil
	}
	// The node needs no peer to answer, so the wait is short even if ctx has ended.
	_, err := tx.link.Do(context.WithoutCancel(ctx), obigclient.Read,
		obigclient.Text("WCHECK"), obigclient.Int(tx.handle))
	switch {
	case errors.Is(err, kverr.ErrConflict):
		return errStaleReads
	case errors.Is(err, obigclient.CodeBadRequest):
		return errCannotCheck
	}
	return err
}
