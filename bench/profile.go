package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/pprof"
	"sync"
)

// profile starts CPU profiles of the kvd nodes and of this program, if they were asked for.
func (t trial) profile(ctx context.Context, running *sync.WaitGroup, fail func(error)) {
	if _, isKvd := t.system.(kvd); !isKvd || t.profiles == "" {
		return
	}
	running.Go(func() {
		err := inParallel(ctx, nodeCount+1, nodeCount+1, func(ctx context.Context, i int) error {
			if i == nodeCount {
				return t.profileSelf(ctx)
			}
			return t.profileNode(ctx, i)
		})
		if err != nil {
			fail(fmt.Errorf("take CPU profiles: %w", err))
		}
	})
}

func (t trial) profileNode(ctx context.Context, i int) error {
	s, err := t.status(ctx, t.hosts[i])
	if err != nil {
		return err
	}
	role := "follower-" + nodeName(i)
	if s.leads {
		role = "leader"
	}
	path := fmt.Sprintf("/debug/pprof/profile?seconds=%d", max(1, int(t.duration.Seconds())))
	profile, err := httpGet(ctx, t.hosts[i], kvdHTTPPort, path)
	if err != nil {
		return err
	}
	return os.WriteFile(t.profiles+"."+role+".prof", profile, 0o644)
}

func (t trial) profileSelf(ctx context.Context) error {
	file, err := os.Create(t.profiles + ".client.prof")
	if err != nil {
		return err
	}
	err = pprof.StartCPUProfile(file)
	if err == nil {
		err = sleep(ctx, t.duration)
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}
