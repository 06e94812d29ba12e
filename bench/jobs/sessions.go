package jobs

import (
	"context"
	"errors"
	"time"

	"kvd/proto/obig/obigclient"
)

const (
	sessionDir = "/session"
	// sessionLife is how long a session lasts after a check-in.
	sessionLife  = 6 * time.Second
	pollInterval = 10 * time.Millisecond
)

// session is the name of the set-up's session at position i.
func (e *Env) session(i int) string { return e.name + "-" + key(i) }

func sessionFile(name string) string { return sessionDir + "/" + name }

// awaitGone waits until a file does not exist.
func (e *Env) awaitGone(ctx context.Context, path string) error {
	for {
		exists, err := e.exists(ctx, path)
		if err != nil || !exists {
			return err
		}
		time.Sleep(pollInterval)
	}
}

// mustBeLive fails if a session has lapsed ahead of the measurement.
func (e *Env) mustBeLive(ctx context.Context, session string) error {
	exists, err := e.exists(ctx, sessionFile(session))
	if err == nil && !exists {
		return errors.New("a session lapsed before the measurement began")
	}
	return err
}

func sessionEnd(ctx context.Context, e *Env, n int) (Job, error) {
	session := e.session(0)
	file := func(i int) string { return e.dir + "/" + key(i) }
	err := inChunks(n, func(first, end int) error {
		checkin := e.open("CHECKIN", session, -1)
		create := func(i int) request { return request{"ESET", file(first + i), 0, "v"} }
		err := e.pipeline(ctx, end-first, create, isNumber)
		return errors.Join(err, checkin.Close())
	})
	if err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		if err := e.mustBeLive(ctx, session); err != nil {
			return err
		}
		if err := e.ok(ctx, "DEL", sessionFile(session), -1); err != nil {
			return err
		}
		return e.awaitGone(ctx, file(n-1))
	}
	check := func(ctx context.Context) error { return e.entriesAre(ctx, e.dir, 0) }
	return Job{Run: run, Check: check}, e.entriesAre(ctx, e.dir, n)
}

func sessionsLapse(ctx context.Context, e *Env, n int) (Job, error) {
	const margin = 100 * time.Millisecond
	firstLapse := time.Now().Add(sessionLife)
	checkins, err := e.openAll(ctx, n, func(i int) *obigclient.Stream {
		return e.open("CHECKIN", e.session(i), 0)
	})
	if err != nil {
		return Job{}, err
	}
	if err := closeAll(checkins); err != nil {
		return Job{}, err
	}
	job := Job{
		NotBefore: firstLapse.Add(-margin),
		Run: func(ctx context.Context) error {
			if err := e.mustBeLive(ctx, e.session(0)); err != nil {
				return err
			}
			return e.awaitGone(ctx, sessionFile(e.session(n-1)))
		},
		Check: func(ctx context.Context) error { return e.entriesAre(ctx, sessionDir, 0) },
	}
	return job, e.entriesAre(ctx, sessionDir, n)
}
