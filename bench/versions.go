package main

import (
	"context"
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

// A versionRead is a way to read a directory in which one key has many old versions.
type versionRead struct {
	name     string
	scan     bool // walk the directory, rather than get the key
	snapshot bool // read from before the key was overwritten, rather than at the present
}

// versionWorkloads compare each versionRead with the same read of a directory that has
// no old versions.
func versionWorkloads() []workload {
	var all []workload
	for i, how := range []versionRead{
		{name: "read-current"},
		{name: "scan-current", scan: true},
		{name: "read-snapshot", snapshot: true},
		{name: "scan-snapshot", scan: true, snapshot: true},
	} {
		all = append(all, workload{
			name:    "versions-" + how.name,
			callers: 1,
			at:      onLeader,
			target:  target{ownRate: 0.9},
			run: func(t trial, ctx context.Context, conns pool) (sample, error) {
				return t.oldVersions(ctx, conns, fmt.Sprint(i), how)
			},
		})
	}
	return all
}

// oldVersions measures one versionRead. id keeps its directories apart from the others'.
func (t trial) oldVersions(
	ctx context.Context, conns pool, id string, how versionRead,
) (sample, error) {
	plain := newDataset("/p"+id+"/", versionedDirSize)
	if err := plain.load(ctx, conns, growthBatch); err != nil {
		return sample{}, err
	}
	versioned := newDataset("/v"+id+"/", versionedDirSize)
	if err := versioned.load(ctx, conns, growthBatch); err != nil {
		return sample{}, err
	}
	c := conns[0].(kvdConn)
	var from view = c
	if how.snapshot {
		old, err := c.Snapshot(ctx)
		if err != nil {
			return sample{}, err
		}
		defer old.Close()
		from = old
	}
	const stamp = 1
	value := versioned.fill(versioned.newValue(), versionedKey, stamp)
	overwrite := client.OpSet(versioned.key(versionedKey), client.Any, value)
	for range oldVersions / growthBatch {
		rev, err := c.Txn(ctx, slices.Repeat([]client.Op{overwrite}, growthBatch)...)
		if err != nil {
			return sample{}, err
		}
		if !how.snapshot {
			versioned.acknowledged(versionedKey, rev, stamp)
		}
	}
	// Without this pause, the first measurement would share the cores with a checkpoint.
	if err := sleep(ctx, t.duration); err != nil {
		return sample{}, err
	}
	measure := func(d *dataset) (sample, error) {
		return t.measure(ctx, 1, 1, func(int) operation {
			return timed(func(ctx context.Context) error {
				if how.scan {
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
