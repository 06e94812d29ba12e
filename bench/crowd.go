package main

import (
	"context"
	"errors"
	"time"
)

const (
	crowdSize = 10_000
	// renewalCycle is how often a doozer client checks in.
	// Sessions that start evenly over it are renewed evenly, as unrelated clients' are.
	renewalCycle = 3 * time.Second
)

// crowdedWrites measures writes alone, and then beside idle watches and live sessions.
func (t trial) crowdedWrites(ctx context.Context, conns pool) (sample, error) {
	alone, err := t.writes(ctx, conns)
	if err != nil {
		return sample{}, err
	}
	ctx, cancel := expiring(ctx, 2*t.duration+2*patience)
	defer cancel(nil)
	others, err := t.connect(ctx, t.at, maxConnections, t.dialer())
	if err != nil {
		return sample{}, err
	}
	defer others.close()
	idle, err := startWatchers(ctx, others, newDataset("/i/", crowdSize), crowdSize)
	if err != nil {
		return sample{}, err
	}
	defer idle.close()

	ends := make([]func() error, crowdSize)
	start := time.Now()
	err = inParallel(ctx, crowdSize, 1024, func(starting context.Context, i int) (err error) {
		due := start.Add(renewalCycle / crowdSize * time.Duration(i))
		if err := sleep(starting, time.Until(due)); err != nil {
			return err
		}
		ends[i], err = others.at(i).(sessionKeeper).startSession(ctx, i)
		return err
	})
	if err != nil {
		return sample{}, err
	}
	s, err := t.writes(ctx, conns)
	if err != nil {
		return sample{}, err
	}

	// The measurement counts only if every session and every watch lasted through it.
	sessionsErr := inParallel(ctx, crowdSize, crowdSize, func(_ context.Context, i int) error {
		return ends[i]()
	})
	_, watchesErr := idle.notify(ctx, conns)
	return s.against(alone), errors.Join(sessionsErr, watchesErr)
}
