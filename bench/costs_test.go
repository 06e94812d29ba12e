package main

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"kvd/bench/jobs"
)

// measuredRow makes a row from milliseconds.
func measuredRow(growth jobs.Growth, smallCPU, largeCPU, smallWait, largeWait int) costRow {
	ms := func(n int) time.Duration { return time.Duration(n) * time.Millisecond }
	return costRow{
		op:    jobs.Operation{Name: "job", Title: "a job", Growth: growth},
		n:     1000,
		small: cost{cpu: ms(smallCPU), overhead: ms(4), wait: ms(smallWait)},
		large: cost{cpu: ms(largeCPU), overhead: ms(4), wait: ms(largeWait)},
	}
}

func TestCostsAreJudgedByEachBound(t *testing.T) {
	const tooLittle = "the CPU is too little to tell from the bystander's; raise -scale"
	for name, c := range map[string]struct {
		row  costRow
		want []string
	}{
		"linear, at the bounds":   {measuredRow(jobs.Linear, 10, 150, 20, 40), nil},
		"constant, at the bounds": {measuredRow(jobs.Constant, 10, 20, 99, 99), nil},
		"waits within the noise":  {measuredRow(jobs.Linear, 10, 100, 1, 10), nil},
		"more than linear": {measuredRow(jobs.Linear, 10, 151, 1, 1),
			[]string{"the CPU grows 15.1 times, past 15"}},
		"more than constant": {measuredRow(jobs.Constant, 10, 21, 1, 1),
			[]string{"the CPU grows 2.10 times, past 2"}},
		"a wait grows": {measuredRow(jobs.Linear, 10, 100, 20, 41),
			[]string{"the worst wait grows from 20.0 to 41.0 ms"}},
		"a wait grows out of the noise": {measuredRow(jobs.Linear, 10, 100, 1, 11),
			[]string{"the worst wait grows from 1.00 to 11.0 ms"}},
		"a long wait at N": {measuredRow(jobs.Linear, 10, 100, 100, 60),
			[]string{"the worst wait is 100 ms"}},
		"a long wait at 10 N": {measuredRow(jobs.Linear, 10, 100, 60, 100),
			[]string{"the worst wait is 100 ms"}},
		"drowned at N":    {measuredRow(jobs.Linear, 2, 20, 1, 1), []string{tooLittle}},
		"drowned at 10 N": {measuredRow(jobs.Linear, 10, -1, 1, 1), []string{tooLittle}},
		"not measured":    {costRow{err: errors.New("refused")}, []string{"refused"}},
	} {
		got := c.row.faults()
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestCostTableNamesTheRowsOutsideTheBounds(t *testing.T) {
	good := measuredRow(jobs.Linear, 10, 100, 2, 3)
	var out strings.Builder
	if err := writeCosts(&out, 1, []costRow{good}); err != nil {
		t.Errorf("a row within the bounds: %v", err)
	}

	refused := costRow{
		op:  jobs.Operation{Name: "other", Title: "another", Growth: jobs.Constant},
		n:   5,
		err: errors.New("refused"),
	}
	out.Reset()
	err := writeCosts(&out, 3, []costRow{good, refused})
	if err == nil || err.Error() != "outside the bounds: other" {
		t.Errorf("got %v, want an error that names the second row", err)
	}
	const table = `| a job | 1,000 | linear | 10.0 | 10.0 | 2.00 | 3.00 |
| another | 5 | constant | - | - | - | - |

- **other**: refused
`
	for _, want := range []string{"Nodes: 3.", "noise floor of 5ms", table} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the output lacks %q:\n%s", want, &out)
		}
	}
}

func TestWorstWaitLeavesOutRequestsAfterTheJob(t *testing.T) {
	waits := []wait{{time.Unix(1, 0), 7}, {time.Unix(2, 0), 3}, {time.Unix(4, 0), 9}}
	got := worstWait(waits, time.Unix(3, 0))
	if got != 7 {
		t.Errorf("got %d, want 7", got)
	}
}
