package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	growthBatch = 1000

	leastRateAtMillion = 0.6 // of the rate at keyCount
	mostMemory         = 256 << 20
	mostRestart        = 2 * time.Second
	mostIdleCPU        = 2.0 // percent of a core
)

// growthWorkloads lists the workloads that run at each size, and then those on old
// versions, which have a cluster of their own.
func growthWorkloads() []workload {
	var sized []workload
	for _, w := range workloads() {
		if w.basic && w.callers != 1 && w.at.name == spread.name {
			sized = append(sized, w)
		}
	}
	return append(sized, versionWorkloads()...)
}

// A stage is what was measured at one size.
type stage struct {
	keys       int
	loading    time.Duration
	rates      results
	memory     [nodeCount]int64 // peaks, from the start of loading
	idleCPU    float64          // percent of a core, on the busiest node
	files      map[string]int64 // on the first node
	restartOne time.Duration
	restartAll time.Duration
}

func measureGrowth(ctx context.Context, o options, s system) error {
	sized := slices.DeleteFunc(slices.Clone(o.workloads), func(w workload) bool { return !w.basic })
	versioned := o.workloads[len(sized):]
	if len(sized) > 0 {
		stages, err := measureStages(ctx, o, s, sized)
		writeStages(os.Stdout, sized, stages)
		if err != nil {
			return err
		}
	}
	if len(versioned) == 0 {
		return nil
	}
	all := results{}
	var err error
	for round := 0; round < o.rounds && err == nil; round++ {
		err = withCluster(ctx, s, o, func(c *cluster) error {
			return all.add(ctx, o, c, versioned, fmt.Sprint("round", round+1))
		})
	}
	all.write(os.Stdout, versioned, []system{s})
	return err
}

// measureStages gives each size a new cluster. With an error it returns the stages so far.
func measureStages(ctx context.Context, o options, s system, sized []workload) ([]stage, error) {
	var stages []stage
	for _, keys := range o.sizes {
		err := withCluster(ctx, s, o, func(c *cluster) error {
			stage, err := measureStage(ctx, o, c, sized, keys)
			if err != nil {
				return err
			}
			stages = append(stages, stage)
			return nil
		})
		if err != nil {
			return stages, err
		}
	}
	return stages, nil
}

func measureStage(
	ctx context.Context, o options, c *cluster, workloads []workload, keys int,
) (stage, error) {
	log.Printf("loading %d keys", keys)
	s := stage{keys: keys, rates: results{}}
	peaks := c.sampleMemory()
	start := time.Now()
	err := c.load(ctx, keys, growthBatch)
	s.loading = time.Since(start)
	for round := 0; round < o.rounds && err == nil; round++ {
		err = s.rates.add(ctx, o, c, workloads, fmt.Sprintf("%dkeys.round%d", keys, round+1))
	}
	s.memory = peaks()
	if err != nil {
		return s, err
	}
	var restartOne, restartAll []time.Duration
	for round := range o.rounds {
		one, err := c.restart(ctx, round%nodeCount)
		if err != nil {
			return s, err
		}
		whole, err := c.restart(ctx, 0, 1, 2)
		if err != nil {
			return s, err
		}
		restartOne = append(restartOne, one)
		restartAll = append(restartAll, whole)
	}
	s.restartOne = median(restartOne)
	s.restartAll = median(restartAll)
	s.idleCPU, err = c.idleCPU(ctx, 2*o.duration)
	if err != nil {
		return s, err
	}
	s.files, err = fileSizes(c.dataDir(0))
	return s, err
}

// restart stops nodes cleanly, and returns the time from their start until each has
// served a checked read.
func (c *cluster) restart(ctx context.Context, nodes ...int) (time.Duration, error) {
	err := inParallel(ctx, len(nodes), len(nodes), func(ctx context.Context, i int) error {
		p := c.nodes[nodes[i]]
		if err := p.stop(ctx, syscall.SIGTERM); err != nil {
			return err
		}
		if !p.cmd.ProcessState.Success() {
			return p.failure()
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	start := time.Now()
	for _, i := range nodes {
		if err := c.start(i); err != nil {
			return 0, err
		}
	}
	err = inParallel(ctx, len(nodes), len(nodes), func(ctx context.Context, i int) error {
		if err := c.awaitRead(ctx, nodes[i]); err != nil {
			return err
		}
		conn, err := c.dial(ctx, c.hosts[nodes[i]])
		if err != nil {
			return err
		}
		defer conn.close()
		return c.data.read(ctx, conn, rand.IntN(c.data.size()))
	})
	return time.Since(start), err
}

// idleCPU is the percentage of a core that the busiest node uses with no client connected.
func (c *cluster) idleCPU(ctx context.Context, period time.Duration) (float64, error) {
	// The nodes first get time to finish any work that is left over.
	if err := sleep(ctx, period/2); err != nil {
		return 0, err
	}
	before, beforeErr := c.cpuTimes()
	sleepErr := sleep(ctx, period)
	used, err := c.cpuTimes()
	for i := range used {
		used[i] -= before[i]
	}
	percent := 100 * float64(slices.Max(used[:])) / float64(period)
	return percent, errors.Join(beforeErr, sleepErr, err)
}

// fileSizes adds up the disk space under each name in dir.
func fileSizes(dir string) (map[string]int64, error) {
	sizes := map[string]int64{}
	err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) { // the log was trimmed meanwhile
			return nil
		}
		if err != nil || info.IsDir() {
			return err
		}
		name, _, _ := strings.Cut(strings.TrimPrefix(path, dir+"/"), "/")
		sizes[name] += info.Sys().(*syscall.Stat_t).Blocks * 512
		return nil
	})
	return sizes, err
}
