package main

import (
	"slices"
	"time"
)

// percentile is the least of the sorted values that p percent of them do not exceed.
func percentile(sorted []time.Duration, p int) time.Duration {
	return sorted[(len(sorted)*p+99)/100-1]
}

// median is 0 for no values.
func median[T ~int64 | ~float64](values []T) T {
	if len(values) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// each returns part(item) for every item.
func each[S, T any](items []S, part func(S) T) []T {
	parts := make([]T, len(items))
	for i, item := range items {
		parts[i] = part(item)
	}
	return parts
}

// summarize takes each figure's median over the rounds, and adds up the failed
// requests and the elections. The percentiles of pauses are over all rounds together.
func summarize(rounds []sample) sample {
	s := sample{
		rate:      median(each(rounds, func(s sample) float64 { return s.rate })),
		baseline:  median(each(rounds, func(s sample) float64 { return s.baseline })),
		p50:       median(each(rounds, func(s sample) time.Duration { return s.p50 })),
		p99:       median(each(rounds, func(s sample) time.Duration { return s.p99 })),
		serverCPU: median(each(rounds, func(s sample) time.Duration { return s.serverCPU })),
		clientCPU: median(each(rounds, func(s sample) time.Duration { return s.clientCPU })),
		memory:    median(each(rounds, func(s sample) int64 { return s.memory })),
	}
	for _, round := range rounds {
		s.pauses = append(s.pauses, round.pauses...)
		s.failed += round.failed
		s.elections += round.elections
	}
	if len(s.pauses) > 0 {
		slices.Sort(s.pauses)
		s.p50 = median(s.pauses)
		s.p99 = percentile(s.pauses, 99)
	}
	return s
}
