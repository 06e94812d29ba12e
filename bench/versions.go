package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"kvd/client"
)

const (
	oldVersions = 100_000
	// versionedDirSize is small, so that any cost of passing the old versions would show in a scan.
	versionedDirSize = 100
	versionedKey     = versionedDirSize / 2
)

// A view is the store as it is, or a snapshot.
type view interface {
	Get(ctx context.Context, path string) (client.File, error)
	Walk(ctx context.Context, glob string) iter.Seq2[client.File, error]
}

// versionWorkloads read a directory in which one key has many old versions. The baseline is a directory without.
func versionWorkloads() []workload {
	var all []workload
	for i, name := range []string{"read-current", "scan-current", "read-snapshot", "scan-snapshot"} {
		w := workload{name: "versions-" + name, callers: 1, at: onLeader, target: target{ownRate: 0.9}}
		w.run = func(t trial, ctx context.Context, conns pool) (sample, error) {
			return t.oldVersions(ctx, conns, fmt.Sprint(i), i%2 == 1, i >= 2)
		}
		all = append(all, w)
	}
	return all
}

// oldVersions reads at the present or, with a snapshot, from before the key was overwritten.
func (t trial) oldVersions(ctx context.Context, conns pool, id string, scan, snapshot bool) (sample, error) {
	plain, versioned := newDataset("/p"+id+"/", versionedDirSize), newDataset("/v"+id+"/", versionedDirSize)
	if err := errors.Join(plain.load(ctx, conns, growthBatch), versioned.load(ctx, conns, growthBatch)); err != nil {
		return sample{}, err
	}
	c := conns[0].(kvdConn)
	var from view = c
	if snapshot {
		old, err := c.Snapshot(ctx)
		if err != nil {
			return sample{}, err
		}
		defer old.Close()
		from = old
	}
	const stamp = 1
	overwrite := client.OpSet(versioned.key(versionedKey), client.Any, versioned.fill(versioned.newValue(), versionedKey, stamp))
	for range oldVersions / growthBatch {
		rev, err := c.Txn(ctx, slices.Repeat([]client.Op{overwrite}, growthBatch)...)
		if err != nil {
			return sample{}, err
		}
		if !snapshot {
			versioned.acknowledged(versionedKey, rev, stamp)
		}
	}
	if err := sleep(ctx, t.duration); err != nil { // or the first measurement would share the cores with a checkpoint
		return sample{}, err
	}
	measure := func(d *dataset) (sample, error) {
		return t.measure(ctx, 1, 1, func(int) operation {
			return timed(func(ctx context.Context) error {
				if scan {
					return d.checkScan(fileEntries(from.Walk(ctx, d.dir+"*")))
				}
				file, err := from.Get(ctx, d.key(versionedKey))
				if err != nil {
					return err
				}
				return d.check(versionedKey, file.Value, file.CAS)
			})
		})
	}
	baseline, err := measure(plain)
	if err != nil {
		return sample{}, err
	}
	s, err := measure(versioned)
	return s.against(baseline), err
}
