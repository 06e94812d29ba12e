package txn

import (
	"slices"
	"testing"
	"time"
)

func TestRatesCoverTheirWindows(t *testing.T) {
	var m meter
	readRates := func(second int) (rates []float64) {
		for _, w := range m.stats(time.Duration(second) * time.Second).Windows {
			rates = append(rates, w.Rates[reads])
		}
		return rates
	}
	m.advance(9 * time.Second)
	m.totals[reads] = 1800
	for _, c := range []struct {
		second int
		want   []float64
	}{
		{10, []float64{1800, 180, 180, 180}},
		{300, []float64{0, 0, 6, 6}},
		{909, []float64{0, 0, 0, 2}},
		{910, []float64{0, 0, 0, 0}},
		{1e6, []float64{0, 0, 0, 0}},
	} {
		if got := readRates(c.second); !slices.Equal(got, c.want) {
			t.Errorf("at second %d: got %v, want %v", c.second, got, c.want)
		}
	}
}
