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
	after := func(steps ...Step) Transaction { return Transaction{Steps: steps, Call: 3, Return: 4} }
	replaceX, replaceY := during(drop, put("a", "x")), during(drop, put("a", "y"))
	both := during(put("a", "x"), put("b", "x"))
	failed := func(steps ...Step) Transaction { return Transaction{Steps: steps, Call: 1, Return: 2} }
	for name, c := range map[string]struct {
		history []Transaction
		legal   bool
	}{
		"one replacement wins": {[]Transaction{replaceX, replaceY, after(get("a", "x"))}, true},
		"replacements merge":   {[]Transaction{replaceX, replaceY, after(get("a", "x", "y"))}, false},
		"write skew": {[]Transaction{
			during(get("a"), put("b", "x")), during(get("b"), put("a", "x"))}, false},
		"a failed run sees half a commit": {[]Transaction{both, failed(get("a"), get("b", "x"))}, false},
		"a failed run leaves nothing":     {[]Transaction{failed(put("a", "x")), after(get("a"))}, true},
		"a stale read":                    {[]Transaction{both, after(get("a"))}, false},
	} {
		if err := Serializable(c.history); (err == nil) != c.legal {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
