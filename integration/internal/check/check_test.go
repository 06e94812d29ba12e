package check

import (
	"strings"
	"testing"
	"time"
)

// Each checker is shown good histories that it must pass, and a bad one for
// each way in which it can object.

func expect(t *testing.T, name string, err error, complaint string) {
	t.Helper()
	if (err == nil) != (complaint == "") || (err != nil && !strings.Contains(err.Error(), complaint)) {
		t.Errorf("%s: got %v, want %q", name, err, complaint)
	}
}

func get(value string, cas int64) Op {
	return Op{Key: "/k", Action: Get, Version: Version{value, cas}, Outcome: Done}
}

func set(condition int64, value string, cas int64, outcome Outcome) Op {
	return Op{Key: "/k", Action: Set, If: condition, Version: Version{value, cas}, Outcome: outcome}
}

func del(condition int64, outcome Outcome) Op {
	return Op{Key: "/k", Action: Delete, If: condition, Outcome: outcome}
}

// inTurn times the ops so that each returns before the next is called.
func inTurn(ops ...Op) []Op {
	for i := range ops {
		ops[i].Call, ops[i].Return = time.Duration(2*i), time.Duration(2*i+1)
	}
	return ops
}

func TestLinearizableCanFail(t *testing.T) {
	const illegal = "not linearizable"
	a, b, maybeB := set(Any, "a", 1, Done), set(Any, "b", 2, Done), set(Any, "b", 0, Unknown)
	overlapping := inTurn(a, b, get("a", 1), get("b", 2))
	overlapping[1].Return = 100
	for name, c := range map[string]struct {
		ops       []Op
		complaint string
	}{
		"plain":                         {inTurn(get("", 0), a, set(0, "x", 0, Mismatch), set(1, "b", 2, Done), del(2, Done), get("", 0)), ""},
		"a read during a write":         {overlapping, ""},
		"an unknown write happens late": {inTurn(a, maybeB, get("a", 1), get("b", 2)), ""},
		"an unknown write never does":   {inTurn(a, maybeB, get("a", 1)), ""},
		"only a mismatch reveals it":    {inTurn(a, maybeB, set(1, "c", 0, Mismatch)), ""},
		"an unknown delete":             {inTurn(a, del(Any, Unknown), get("a", 1), get("", 0)), ""},

		"a stale read":                   {inTurn(a, b, get("a", 1)), illegal},
		"a stale cell":                   {inTurn(set(Any, "a", 0, Done), set(Any, "b", 0, Done), get("a", 0)), illegal},
		"a lost write":                   {inTurn(a, get("", 0)), illegal},
		"a changed cas":                  {inTurn(a, get("a", 7)), illegal},
		"a falling cas":                  {inTurn(b, a), illegal},
		"two winners of one cas":         {inTurn(a, set(1, "b", 2, Done), set(1, "c", 3, Done)), illegal},
		"a mismatch without cause":       {inTurn(a, set(1, "b", 0, Mismatch)), illegal},
		"a refused write shows":          {inTurn(set(Any, "a", 0, Refused), get("a", 1)), illegal},
		"an unknown write is taken back": {inTurn(a, maybeB, get("b", 2), get("a", 1)), illegal},
		"an unknown write shows early":   {inTurn(get("b", 2), maybeB), illegal},
		"an unknown write happens twice": {inTurn(maybeB, get("b", 2), set(Any, "c", 3, Done), get("b", 4)), illegal},
		"a deleted file returns":         {inTurn(a, del(1, Done), get("a", 1)), illegal},
	} {
		expect(t, name, Linearizable(c.ops), c.complaint)
	}
}

func TestWatchesCanFail(t *testing.T) {
	ops := []Op{set(Any, "a", 1, Done), set(Any, "b", 0, Unknown), set(Any, "c", 4, Done), del(4, Done), set(Any, "no", 0, Refused)}
	a, b, c, gone := Event{1, "/k", "a"}, Event{2, "/k", "b"}, Event{4, "/k", "c"}, Event{5, "/k", ""}
	for name, c := range map[string]struct {
		one, other []Event
		complaint  string
	}{
		"with the unknown write": {one: []Event{a, b, c, gone}},
		"without it":             {one: []Event{a, c, gone}},

		"out of order":       {one: []Event{b, a, c, gone}, complaint: "got revision 1 after 2"},
		"a repeat":           {one: []Event{a, a, c, gone}, complaint: "got revision 1 after 1"},
		"one stream's gap":   {one: []Event{a, b, c, gone}, other: []Event{a, c, gone}, complaint: "streams differ"},
		"every stream's gap": {one: []Event{c, gone}, complaint: "no event for"},
		"a missed deletion":  {one: []Event{a, c}, complaint: "no event for"},
		"a wrong revision":   {one: []Event{{3, "/k", "a"}, c, gone}, complaint: "no event for"},
		"a double write":     {one: []Event{a, b, {3, "/k", "b"}, c, gone}, complaint: "applied twice"},
		"a refused write":    {one: []Event{a, {3, "/k", "no"}, c, gone}, complaint: "refused or never sent"},
		"a deletion unasked": {one: []Event{a, {3, "/k", ""}, c, gone}, complaint: "nobody asked"},
	} {
		if c.other == nil {
			c.other = c.one
		}
		expect(t, name, Watches(map[string][]Event{"one": c.one, "other": c.other}, ops), c.complaint)
	}
}

func TestConservedCanFail(t *testing.T) {
	expect(t, "transfers", Conserved([][]int64{{5, 5}, {12, -2}}, 10), "")
	expect(t, "half a transfer", Conserved([][]int64{{5, 5}, {2, 5}, {2, 8}}, 10), "add up to 7")
}

func TestOneHolderCanFail(t *testing.T) {
	turn := func(saw, token int64, outcome Outcome) Turn { return Turn{Saw: saw, Token: token, Outcome: outcome} }
	for name, c := range map[string]struct {
		turns     []Turn
		final     int64
		complaint string
	}{
		"in turn":           {[]Turn{turn(0, 3, Done), turn(1, 5, Unknown), turn(2, 8, Done), turn(2, 6, Refused)}, 3, ""},
		"two holders":       {[]Turn{turn(0, 3, Done), turn(0, 5, Done)}, 1, "two holders"},
		"a falling token":   {[]Turn{turn(0, 5, Done), turn(1, 3, Done)}, 2, "token fell"},
		"a lost commit":     {[]Turn{turn(0, 0, Done), turn(1, 0, Done)}, 1, "was lost"},
		"a refused one won": {[]Turn{turn(0, 0, Done), turn(1, 0, Refused)}, 2, "at most 1"},
	} {
		expect(t, name, OneHolder(c.turns, c.final), c.complaint)
	}
}

func TestReplicasEqualCanFail(t *testing.T) {
	expect(t, "equal", ReplicasEqual([]Replica{{"n1", 7, "x"}, {"n2", 7, "x"}, {"n3", 8, "y"}}), "")
	expect(t, "diverged", ReplicasEqual([]Replica{{"n1", 7, "x"}, {"n2", 7, "y"}}), "replicas differ")
	expect(t, "nothing to compare", ReplicasEqual([]Replica{{"n1", 7, "x"}, {"n2", 8, "y"}}), "no two")
}
