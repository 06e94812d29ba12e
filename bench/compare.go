package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"path/filepath"
	"runtime"
	"slices"
)

const (
	keyCount = 100_000
	// loadBatch is the most operations that etcd takes in a transaction by default.
	loadBatch = 128
)

// results holds one sample per round for each system and workload.
type results map[resultKey][]sample

type resultKey struct{ system, workload string }

// compare gives each system a new cluster in each round. Only one cluster runs at a time.
func compare(ctx context.Context, o options, systems []system) (results, error) {
	all := results{}
	for round := range o.rounds {
		for turn := range systems {
			s := systems[(round+turn)%len(systems)] // a different one goes first each round
			if !slices.ContainsFunc(o.workloads, s.supports) {
				continue
			}
			label := fmt.Sprintf("round%d", round+1)
			err := withCluster(ctx, s, o, func(c *cluster) error {
				if err := c.load(ctx, keyCount, loadBatch); err != nil {
					return err
				}
				return all.add(ctx, o, c, o.workloads, label)
			})
			if err != nil {
				return all, fmt.Errorf("%s: %w", s.name(), err)
			}
		}
	}
	return all, nil
}

func withCluster(ctx context.Context, s system, o options, use func(*cluster) error) (err error) {
	c, err := startCluster(ctx, s, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.destroy()) }()
	return use(c)
}

// load gives the cluster the keys that the workloads use.
func (c *cluster) load(ctx context.Context, keys, batch int) error {
	conns, err := c.connect(ctx, onLeader, 8, c.dial)
	if err != nil {
		return err
	}
	defer conns.close()
	c.data = newDataset("/k/", keys)
	if err := c.data.load(ctx, conns, batch); err != nil {
		return errors.Join(fmt.Errorf("load %d keys: %w", keys, err), c.failure())
	}
	return c.awaitAll(ctx)
}

// add runs once each workload that the cluster's system supports.
func (r results) add(
	ctx context.Context, o options, c *cluster, workloads []workload, label string,
) error {
	for _, w := range workloads {
		if !c.supports(w) {
			continue
		}
		t := trial{cluster: c, workload: w, duration: o.duration}
		if o.profiles != "" {
			t.profiles = filepath.Join(o.profiles, w.name+"."+label)
		}
		runtime.GC() // so that no workload pays for the garbage of the one before
		s, err := t.perform(ctx)
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		key := resultKey{c.name(), w.name}
		r[key] = append(r[key], s)
		log.Printf("%s %-9s %-24s %s", label, c.name(), w.name, summarize([]sample{s}))
	}
	return nil
}
