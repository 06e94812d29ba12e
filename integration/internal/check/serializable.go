package check

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

// Scan is the action of a Step that reads a range of keys.
const Scan Action = "scan"

// Cell is one column of one key.
type Cell struct{ Key, Column, Value string }

// Step is one operation of a transaction on a table.
type Step struct {
	Action Action
	// Key is what the step reads or writes. A Scan covers the keys from Key up to End,
	// which is left out, and is no bound if it is empty.
	Key, End string
	// Columns narrows a Get, a Scan or a Delete, unless it is empty.
	Columns []string
	Reverse bool
	Limit   int // of a Scan's rows, unless it is 0
	// Cells is what a read saw, in order, or what a Set wrote.
	Cells []Cell
}

// Transaction is the steps whose outcome a client was given.
type Transaction struct {
	Steps []Step
	// Committed is false if its writes were discarded. Its reads must hold even so.
	Committed    bool
	Call, Return time.Duration
}

// cells is the model of a table. It maps a key and a column to a value.
type cells map[[2]string]string

var tableModel = porcupine.Model{
	Init:  func() any { return cells{} },
	Equal: func(a, b any) bool { return maps.Equal(a.(cells), b.(cells)) },
	Step: func(state, input, _ any) (bool, any) {
		return state.(cells).run(input.(Transaction))
	},
}

// run reports whether t could run alone on the table, and returns the table that follows.
func (c cells) run(t Transaction) (legal bool, next cells) {
	next = maps.Clone(c)
	for _, s := range t.Steps {
		switch s.Action {
		case Set:
			for _, cell := range s.Cells {
				next[[2]string{cell.Key, cell.Column}] = cell.Value
			}
		case Delete:
			maps.DeleteFunc(next, func(at [2]string, _ string) bool { return s.selects(at) })
		default:
			if !slices.Equal(next.read(s), s.Cells) {
				return false, c
			}
		}
	}
	if !t.Committed {
		return true, c
	}
	return true, next
}

func (s Step) selects(at [2]string) bool {
	key, column := at[0], at[1]
	if len(s.Columns) > 0 && !slices.Contains(s.Columns, column) {
		return false
	}
	if s.Action == Scan {
		return s.Key <= key && (s.End == "" || key < s.End)
	}
	return key == s.Key
}

func (c cells) read(s Step) (found []Cell) {
	places := slices.SortedFunc(maps.Keys(c), func(a, b [2]string) int {
		return slices.Compare(a[:], b[:])
	})
	if s.Reverse {
		slices.Reverse(places)
	}
	rows := map[string]bool{}
	for _, at := range places {
		if !s.selects(at) {
			continue
		}
		rows[at[0]] = true
		if s.Limit > 0 && len(rows) > s.Limit {
			break
		}
		found = append(found, Cell{at[0], at[1], c[at]})
	}
	return found
}

// Serializable checks that the transactions on a table, which starts empty, could have run
// one at a time, each at one instant between its call and its return.
func Serializable(transactions []Transaction) error {
	history := make([]porcupine.Operation, len(transactions))
	for i, t := range transactions {
		history[i] = porcupine.Operation{Input: t, Call: int64(t.Call), Return: int64(t.Return)}
	}
	result, info := porcupine.CheckOperationsVerbose(tableModel, history, searchTime)
	switch result {
	case porcupine.Ok:
		return nil
	case porcupine.Unknown:
		return errors.New("the search for a serial order did not end in time")
	}
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) {
			longest = order
		}
	}
	return fmt.Errorf("no serial order goes past %d of %d transactions:\n%s",
		len(longest), len(transactions), describeImpasse(transactions, longest))
}

// describeImpasse shows the table after the transactions in order, and the earliest others.
func describeImpasse(transactions []Transaction, order []int) string {
	table := cells{}
	for _, i := range order {
		_, table = table.run(transactions[i])
	}
	var left []Transaction
	for i, t := range transactions {
		if !slices.Contains(order, i) {
			left = append(left, t)
		}
	}
	slices.SortFunc(left, func(a, b Transaction) int { return int(a.Return - b.Return) })
	lines := []string{fmt.Sprint("the table: ", table)}
	for _, t := range left[:min(len(left), shownOps)] {
		lines = append(lines, fmt.Sprintf("%+v", t))
	}
	return strings.Join(lines, "\n")
}
