package check

import (
	"cmp"
	"fmt"
	"slices"
)

// Conserved checks that each audit, a reading of all accounts at one revision, adds up to total.
func Conserved(audits [][]int64, total int64) error {
	for _, balances := range audits {
		var sum int64
		for _, balance := range balances {
			sum += balance
		}
		if sum != total {
			return fmt.Errorf("the balances %v add up to %d, not %d", balances, sum, total)
		}
	}
	return nil
}

// Turn is one holder of a lock, which read a counter and committed the next number.
type Turn struct {
	Client string
	Saw    int64
	// Token is the fencing token, if the lock has one.
	Token   int64
	Outcome Outcome
}

// OneHolder checks that holders took turns: no two committed on the same
// reading, tokens rose with the counter, and its final value counts them all.
func OneHolder(turns []Turn, final int64) error {
	var committed []Turn
	unknown := 0
	for _, turn := range turns {
		switch turn.Outcome {
		case Done:
			committed = append(committed, turn)
		case Unknown:
			unknown++
		}
	}
	slices.SortFunc(committed, func(a, b Turn) int { return cmp.Compare(a.Saw, b.Saw) })
	for i, turn := range committed {
		switch {
		case turn.Saw >= final:
			return fmt.Errorf("the commit of %+v was lost: the counter ends at %d", turn, final)
		case i == 0: // there is no earlier turn to compare with
		case turn.Saw == committed[i-1].Saw:
			return fmt.Errorf("two holders committed: %+v and %+v", committed[i-1], turn)
		case turn.Token != 0 && turn.Token <= committed[i-1].Token:
			return fmt.Errorf("the token fell from %+v to %+v", committed[i-1], turn)
		}
	}
	if most := int64(len(committed) + unknown); final > most {
		return fmt.Errorf("the counter ends at %d, after at most %d commits", final, most)
	}
	return nil
}
