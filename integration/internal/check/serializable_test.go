package check

import "testing"

func TestSerializableTellsAnomaliesFromSerialRuns(t *testing.T) {
	put := func(key, column string) Step {
		return Step{Action: Set, Cells: []Cell{{key, column, "v"}}}
	}
	get := func(key string, columns ...string) Step {
		s := Step{Action: Get, Key: key}
		for _, column := range columns {
			s.Cells = append(s.Cells, Cell{key, column, "v"})
		}
		return s
	}
	drop := Step{Action: Delete, Key: "a"}
	during := func(steps ...Step) Transaction {
		return Transaction{Steps: steps, Committed: true, Call: 1, Return: 2}
	}
	failed := func(steps ...Step) Transaction {
		return Transaction{Steps: steps, Call: 1, Return: 2}
	}
	after := func(steps ...Step) Transaction {
		return Transaction{Steps: steps, Call: 3, Return: 4}
	}
	replaceX, replaceY := during(drop, put("a", "x")), during(drop, put("a", "y"))
	both := during(put("a", "x"), put("b", "x"))
	for name, history := range map[string][]Transaction{
		"one replacement wins":        {replaceX, replaceY, after(get("a", "x"))},
		"a failed run leaves nothing": {failed(put("a", "x")), after(get("a"))},
	} {
		if err := Serializable(history); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for name, history := range map[string][]Transaction{
		"merged rows":   {replaceX, replaceY, after(get("a", "x", "y"))},
		"write skew":    {during(get("a"), put("b", "x")), during(get("b"), put("a", "x"))},
		"half a commit": {both, failed(get("a"), get("b", "x"))},
		"a stale read":  {both, after(get("a"))},
	} {
		if Serializable(history) == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
}
