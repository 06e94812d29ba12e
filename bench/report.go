package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
)

var (
	speedHeader = []string{"Workload", "A second", "Ratio", "Median, ms", "p99, ms", "Target"}
	costHeader  = []string{
		"Workload", "Server CPU, µs an operation", "Client CPU, µs an operation", "Memory, MiB",
	}
)

// of summarizes a system's rounds. It is the zero sample if there were none.
func (r results) of(system string, w workload) sample {
	if system != "kvd" {
		w.name = cmp.Or(w.like, w.name)
	}
	return summarize(r[resultKey{system, w.name}])
}

// write prints a table of speeds and targets, one of costs, and the counts of elections
// and failed requests.
func (r results) write(out io.Writer, workloads []workload, systems []system) {
	names := each(systems, system.name)
	var speeds, costs [][]string
	for _, w := range workloads {
		samples := each(names, func(name string) sample { return r.of(name, w) })
		if !slices.ContainsFunc(samples, sample.measured) {
			continue
		}
		cell := func(format func(sample) string) string {
			return strings.Join(each(samples, format), " / ")
		}
		ours := r.of("kvd", w)
		etcd := r.of("etcd", w)
		speeds = append(speeds, []string{
			w.name,
			cell(func(s sample) string { return figure(s.rate) }),
			ratio(ours, etcd),
			cell(func(s sample) string { return millis(s.p50) }),
			cell(func(s sample) string { return millis(s.p99) }),
			w.target.judge(ours, etcd),
		})
		if w.callers > 0 {
			costs = append(costs, []string{
				w.name,
				cell(func(s sample) string { return micros(s.serverCPU) }),
				cell(func(s sample) string { return micros(s.clientCPU) }),
				cell(func(s sample) string { return mebibytes(s.memory) }),
			})
		}
	}
	if len(speeds) == 0 {
		return
	}
	fmt.Fprintf(out, "Each cell is %s.\n\n", strings.Join(names, " / "))
	writeTable(out, speedHeader, speeds)
	writeTable(out, costHeader, costs)
	for _, name := range names {
		total := r.total(name)
		fmt.Fprintf(out, "- %s under load: %d elections, %d failed requests.\n",
			name, total.elections, total.failed)
	}
}

// ratio compares kvd's rate with its own baseline if it has one, and otherwise with etcd's.
func ratio(ours, etcd sample) string {
	switch {
	case ours.rate > 0 && ours.baseline > 0:
		return fmt.Sprintf("%.2f of %s", ours.rate/ours.baseline, figure(ours.baseline))
	case ours.rate > 0 && etcd.rate > 0:
		return fmt.Sprintf("%.2f", ours.rate/etcd.rate)
	}
	return absent
}

// total has the counts of all of a system's workloads.
func (r results) total(system string) sample {
	var all []sample
	for key, samples := range r {
		if key.system == system {
			all = append(all, samples...)
		}
	}
	return summarize(all)
}

func (s sample) measured() bool { return s.p50 > 0 }

// judge names each part of the target that can be judged from the samples, and says
// whether it is met.
func (t target) judge(ours, etcd sample) string {
	var parts []string
	part := func(applies, met bool, format string, args ...any) {
		if applies && ours.measured() {
			parts = append(parts, fmt.Sprintf(format, args...)+": "+verdict(met))
		}
	}
	part(t.rate > 0 && etcd.measured(), ours.rate >= t.rate*etcd.rate, "ratio ≥ %g", t.rate)
	part(t.ownRate > 0, ours.rate >= t.ownRate*ours.baseline, "ratio ≥ %g", t.ownRate)
	part(t.p50 && etcd.measured(), ours.p50 <= etcd.p50, "median no worse")
	part(t.p99 && etcd.measured(), ours.p99 <= etcd.p99, "p99 no worse")
	part(t.p50AtMost > 0, ours.p50 <= t.p50AtMost, "median ≤ %v", t.p50AtMost)
	return cmp.Or(strings.Join(parts, "; "), absent)
}
