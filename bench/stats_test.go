package main

import (
	"strings"
	"testing"
	"time"
)

func TestPercentileIsTheNearestRank(t *testing.T) {
	for _, c := range []struct{ n, p, want int }{{1, 99, 1}, {2, 50, 1}, {3, 50, 2}, {100, 99, 99}, {101, 99, 100}, {1000, 99, 990}} {
		sorted := make([]time.Duration, c.n)
		for i := range sorted {
			sorted[i] = time.Duration(i + 1)
		}
		if got := percentile(sorted, c.p); int(got) != c.want {
			t.Errorf("p%d of 1..%d is %d, want %d", c.p, c.n, got, c.want)
		}
	}
}

func TestSummaryTakesMediansAndPoolsPauses(t *testing.T) {
	s := summarize([]sample{{rate: 90, p99: 3, failed: 1}, {rate: 1, p99: 50}, {rate: 7, p99: 4, failed: 2, elections: 1}})
	if s.rate != 7 || s.p99 != 4 || s.failed != 3 || s.elections != 1 {
		t.Errorf("got %#v", s)
	}
	s = summarize([]sample{{pauses: []time.Duration{10, 90, 20}}, {pauses: []time.Duration{40}}})
	if s.p50 != 30 || s.p99 != 90 {
		t.Errorf("got median %d and p99 %d, want 30 and 90", s.p50, s.p99)
	}
}

func TestLongestGap(t *testing.T) {
	times := each([]int64{0, 9, 2, 10}, func(s int64) time.Time { return time.Unix(s, 0) })
	if got := longestGap(times); got != 7*time.Second {
		t.Errorf("got %v, want 7s", got)
	}
}

func TestTargetsCanBeMissed(t *testing.T) {
	ours, etcd := sample{rate: 200, baseline: 300, p50: 2, p99: 9}, sample{rate: 100, p50: 3, p99: 8}
	for _, c := range []struct {
		target target
		etcd   sample
		want   string
	}{
		{target{rate: 2, p99: true}, etcd, "ratio ≥ 2: met; p99 no worse: **missed**"},
		{target{rate: 3}, etcd, "ratio ≥ 3: **missed**"},
		{target{ownRate: 0.8}, sample{}, "ratio ≥ 0.8: **missed**"},
		{target{p50: true, p50AtMost: 1}, etcd, "median no worse: met; median ≤ 1ns: **missed**"},
		{target{rate: 1, p50: true, p99: true}, sample{}, absent},
	} {
		if got := c.target.judge(ours, c.etcd); got != c.want {
			t.Errorf("%+v: got %q, want %q", c.target, got, c.want)
		}
	}
}

func TestDoozerRowsAreComparedWithEtcdsPlainOnes(t *testing.T) {
	o, err := parseOptions([]string{"-run", "^doozer-read-64-leader$"})
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	results{
		{"kvd", "doozer-read-64-leader"}: {{rate: 45000, p50: time.Millisecond, p99: 12 * time.Millisecond}},
		{"etcd", "read-64-leader"}:       {{rate: 9000, p50: 7 * time.Millisecond, p99: 150 * time.Millisecond}},
	}.write(&out, o.workloads, []system{kvd{}, etcd{}})
	if want := "| doozer-read-64-leader | 45,000 / 9,000 | 5.00 | 1.00 / 7.00 | 12.0 / 150 | - |"; !strings.Contains(out.String(), want) {
		t.Errorf("no row %q in:\n%s", want, &out)
	}
}
