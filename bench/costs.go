package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"runtime"
	"time"

	"kvd/bench/jobs"
)

// measureCosts runs each operation at N and 10 N, prints the table, and fails if a row is
// outside the bounds. A row that cannot be measured does not stop the others.
func measureCosts(ctx context.Context, o options, s system) error {
	// Go lets a busy goroutine run for 10 ms. With threads to spare, the bystander does not
	// wait for the job's client in this process, which would count against the server.
	runtime.GOMAXPROCS(4 * runtime.NumCPU())
	var rows []costRow
	for _, op := range o.operations {
		row := measureRow(ctx, o, s, op)
		if ctx.Err() != nil {
			break
		}
		rows = append(rows, row)
	}
	return writeCosts(os.Stdout, o.nodes, rows)
}

func measureRow(ctx context.Context, o options, s system, op jobs.Operation) costRow {
	row := costRow{op: op, n: op.N(o.scale)}
	var small, large []cost
	for round := range o.rounds {
		start := time.Now()
		atN, atTenN, err := measureRound(ctx, o, s, op, row.n)
		if err != nil {
			log.Printf("%s: %v", op.Name, err)
			row.err = err
			return row
		}
		log.Printf("%s, round %d, %.1f s: at N %v; at 10 N %v",
			op.Name, round+1, time.Since(start).Seconds(), atN, atTenN)
		small = append(small, atN)
		large = append(large, atTenN)
	}
	row.small = medianCost(small)
	row.large = medianCost(large)
	return row
}

// measureRound measures each size on a new cluster. A worst wait grows with the time for which
// it is looked for, so the larger size goes first, and the smaller is repeated for as long.
func measureRound(
	ctx context.Context, o options, s system, op jobs.Operation, n int,
) (small, large cost, err error) {
	ctx, cancel := context.WithTimeout(ctx, o.limit)
	defer cancel()
	measure := func(n int, window time.Duration, setUps int) (c cost, err error) {
		err = withCluster(ctx, s, o, func(cluster *cluster) error {
			c, err = cluster.measureCost(ctx, op, n, window, setUps)
			return err
		})
		if err != nil && ctx.Err() != nil {
			err = fmt.Errorf("no result within %v (%w)", o.limit, err)
		}
		if err != nil {
			return c, fmt.Errorf("at size %d: %w", n, err)
		}
		return c, nil
	}
	large, err = measure(jobs.Factor*n, o.duration, 1)
	if err != nil {
		return small, large, err
	}
	small, err = measure(n, large.busy, jobs.Factor)
	return small, large, err
}
