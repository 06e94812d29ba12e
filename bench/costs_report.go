package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"kvd/bench/jobs"
)

const (
	mostWaitGrowth = 2
	waitLimit      = 100 * time.Millisecond
	// waitFloor is the noise in a worst wait. A shorter wait at N counts as this long.
	waitFloor = 5 * time.Millisecond
)

// mostCPUGrowth bounds an operation's CPU at 10 N over that at N.
var mostCPUGrowth = map[jobs.Growth]float64{jobs.Linear: 15, jobs.Constant: 2}

// A costRow is an operation's costs at N and at 10 N, or the error that prevented them.
type costRow struct {
	op           jobs.Operation
	n            int
	small, large cost
	err          error
}

// cpuGrowth is 0 if the CPU at either size is too little to tell from the overhead.
func (r costRow) cpuGrowth() float64 {
	if r.small.cpu <= r.small.overhead/2 || r.large.cpu <= r.large.overhead/2 {
		return 0
	}
	return float64(r.large.cpu) / float64(r.small.cpu)
}

// faults lists the ways in which the row is outside the bounds.
func (r costRow) faults() []string {
	if r.err != nil {
		return []string{r.err.Error()}
	}
	var faults []string
	growth := r.cpuGrowth()
	most := mostCPUGrowth[r.op.Growth]
	if growth == 0 {
		faults = append(faults, "the CPU is too little to tell from the bystander's; raise -scale")
	}
	if growth > most {
		faults = append(faults,
			fmt.Sprintf("the CPU grows %s times, past %g", figure(growth), most))
	}
	if r.large.wait > mostWaitGrowth*max(r.small.wait, waitFloor) {
		faults = append(faults, fmt.Sprintf("the worst wait grows from %s to %s ms",
			millis(r.small.wait), millis(r.large.wait)))
	}
	worst := max(r.small.wait, r.large.wait)
	if worst >= waitLimit {
		faults = append(faults, fmt.Sprintf("the worst wait is %s ms", millis(worst)))
	}
	return faults
}

// writeCosts prints the table and the rows that are outside the bounds, and fails if any is.
func writeCosts(out io.Writer, nodes int, rows []costRow) error {
	fmt.Fprintf(out, "Nodes: %d. Bounds from N to 10 N:\n", nodes)
	fmt.Fprintf(out, "CPU may grow %g times for a linear job, and %g times for a constant one.\n",
		mostCPUGrowth[jobs.Linear], mostCPUGrowth[jobs.Constant])
	fmt.Fprintf(out, "The worst wait may grow %d times, from a noise floor of %v, to under %v.\n\n",
		mostWaitGrowth, waitFloor, waitLimit)
	header := []string{
		"Operation", "N", "Job", "CPU at N, ms", "Times that at 10 N",
		"Worst wait at N, ms", "At 10 N, ms",
	}
	writeTable(out, header, each(rows, func(r costRow) []string {
		return []string{
			r.op.Title, count(r.n), string(r.op.Growth), millis(max(r.small.cpu, 0)),
			figure(r.cpuGrowth()), millis(r.small.wait), millis(r.large.wait),
		}
	}))
	var outside []string
	for _, r := range rows {
		faults := r.faults()
		if len(faults) > 0 {
			fmt.Fprintf(out, "- **%s**: %s\n", r.op.Name, strings.Join(faults, "; "))
			outside = append(outside, r.op.Name)
		}
	}
	if len(outside) > 0 {
		return fmt.Errorf("outside the bounds: %s", strings.Join(outside, " "))
	}
	fmt.Fprintln(out, "Every row is within the bounds.")
	return nil
}
