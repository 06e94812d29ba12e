package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// writeStages prints a table with a column for each size.
func writeStages(out io.Writer, workloads []workload, stages []stage) {
	if len(stages) == 0 {
		return
	}
	var rows [][]string
	row := func(name, target string, cell func(stage) string) {
		rows = append(rows, slices.Concat([]string{name}, each(stages, cell), []string{target}))
	}
	always := func(target string, holds func(stage) bool) string {
		return target + ": " + verdict(!slices.Contains(each(stages, holds), false))
	}
	row("keys loaded a second", absent, func(s stage) string {
		return figure(float64(s.keys) / s.loading.Seconds())
	})
	for _, w := range workloads {
		rates := map[int]float64{}
		for _, s := range stages {
			rates[s.keys] = s.rates.of("kvd", w).rate
		}
		target := absent
		small, large := rates[keyCount], rates[1_000_000]
		if small > 0 && large > 0 {
			ratio := large / small
			target = fmt.Sprintf("%.2f at a million, ≥ %g: %s",
				ratio, leastRateAtMillion, verdict(ratio >= leastRateAtMillion))
		}
		row(w.name+", a second (p99, ms)", target, func(s stage) string {
			return fmt.Sprintf("%s (%s)", figure(rates[s.keys]), millis(s.rates.of("kvd", w).p99))
		})
	}
	row("peak memory of each node, MiB",
		always("< "+mebibytes(mostMemory), func(s stage) bool {
			return slices.Max(s.memory[:]) < mostMemory
		}),
		func(s stage) string { return strings.Join(each(s.memory[:], mebibytes), ", ") })
	row("restart of one node, ms",
		always("≤ "+millis(mostRestart), func(s stage) bool { return s.restartOne <= mostRestart }),
		func(s stage) string { return millis(s.restartOne) })
	row("restart of all three, ms",
		always("≤ "+millis(mostRestart), func(s stage) bool { return s.restartAll <= mostRestart }),
		func(s stage) string { return millis(s.restartAll) })
	row("idle CPU of the busiest node, % of a core",
		always(fmt.Sprint("< ", mostIdleCPU), func(s stage) bool {
			return s.idleCPU < mostIdleCPU
		}),
		func(s stage) string { return fmt.Sprintf("%.1f", s.idleCPU) })
	row("a node's files, MiB", absent, func(s stage) string {
		var parts []string
		for name, size := range s.files {
			if size >= 1<<20 {
				parts = append(parts, name+" "+mebibytes(size))
			}
		}
		slices.Sort(parts)
		return strings.Join(parts, ", ")
	})
	row("elections; failed requests", absent, func(s stage) string {
		total := s.rates.total("kvd")
		return fmt.Sprintf("%d; %d", total.elections, total.failed)
	})
	sizes := each(stages, func(s stage) string { return figure(float64(s.keys)) })
	writeTable(out, slices.Concat([]string{"Keys"}, sizes, []string{"Target"}), rows)
}
