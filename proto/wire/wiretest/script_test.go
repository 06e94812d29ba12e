package wiretest

import (
	"maps"
	"testing"

	"kvd/proto/wire"
)

func TestPatternsMatchWholeRepliesAndRememberNumbers(t *testing.T) {
	for _, c := range []struct {
		pattern, reply string
		matches        bool
		learnt         Vars
	}{
		{pattern: "ok", reply: "ok", matches: true},
		{pattern: "ok", reply: "ok then"},
		{pattern: "a.c", reply: "abc"},
		{pattern: "ok...", reply: "ok then", matches: true},
		{pattern: "5 $", reply: "5 $", matches: true},
		{pattern: "rev:$known", reply: "rev:7", matches: true},
		{pattern: "rev:$known", reply: "rev:8"},
		{pattern: "rev:$new", reply: "rev:0"},
		{pattern: "$a,$b", reply: "10,2", matches: true, learnt: Vars{"a": "10", "b": "2"}},
	} {
		vars := Vars{"known": "7"}
		want := maps.Clone(vars)
		maps.Copy(want, c.learnt)
		matches := vars.match(c.pattern, c.reply)
		if matches != c.matches || !maps.Equal(vars, want) {
			t.Errorf("%q against %q: %v, with %v", c.pattern, c.reply, matches, vars)
		}
	}
}

func echoTwice(c *wire.Conn) error {
	for {
		line, err := c.ReadLine(100)
		if err != nil {
			return err
		}
		c.Send(string(line) + "\n" + string(line) + "\n")
	}
}

func TestScriptCarriesVariablesIntoLaterRequests(t *testing.T) {
	addr := Serve(t, wire.Config{}, wire.Protocol{Name: "echo", Serve: echoTwice})
	p := Connect(t, addr, Lines("\r\n")).Script(`
		rev 42 => rev $rev | rev 42
		again $rev
		=> again 42`)
	if got := p.ExpectRegexp(`again (\d+)`); got != "42" {
		t.Errorf("captured %q", got)
	}
	p.EndInput().ExpectClosed()
}
