package wiretest

import (
	"regexp"
	"strings"
)

// Vars holds the values of $variables, by their names without the dollar sign.
type Vars map[string]string

var variable = regexp.MustCompile(`\$(\w+)`)

// Expand fills in the variables that have a value, and leaves the others as they are.
func (v Vars) Expand(text string) string {
	return variable.ReplaceAllStringFunc(text, func(name string) string {
		if value, ok := v[name[1:]]; ok {
			return value
		}
		return name
	})
}

// match reports whether got fits a pattern of Peer.Expect, and if so remembers the
// pattern's new variables.
func (v Vars) match(pattern, got string) bool {
	expr := regexp.QuoteMeta(v.Expand(pattern))
	expr = strings.ReplaceAll(expr, `\.\.\.`, ".*")
	expr = quotedVariable.ReplaceAllString(expr, `(?P<$1>[1-9]\d*)`)
	re := regexp.MustCompile("^" + expr + "$")
	groups := re.FindStringSubmatch(got)
	if groups == nil {
		return false
	}
	for i, name := range re.SubexpNames()[1:] {
		v[name] = groups[i+1]
	}
	return true
}

// quotedVariable finds a variable in the output of regexp.QuoteMeta.
var quotedVariable = regexp.MustCompile(`\\\$(\w+)`)

// Expect reads one reply for each pattern. A pattern is the reply's whole text, in
// which "..." matches anything but a line break, a known $variable matches its value,
// and a new one matches any positive number and remembers it in p.Vars.
func (p *Peer) Expect(patterns ...string) *Peer {
	p.T.Helper()
	for _, pattern := range patterns {
		got := p.Reply()
		matched := p.Vars.match(pattern, got)
		if !matched {
			p.T.Fatalf("\n got %.300q\nwant %.300q", got, p.Vars.Expand(pattern))
		}
	}
	return p
}

// ExpectRegexp reads one reply for each regular expression, which must match all of
// it. It returns the last group that the last expression captured.
func (p *Peer) ExpectRegexp(exprs ...string) (captured string) {
	p.T.Helper()
	for _, expr := range exprs {
		got := p.Reply()
		groups := regexp.MustCompile("^(?:" + expr + ")$").FindStringSubmatch(got)
		if groups == nil {
			p.T.Fatalf("\n got %.300q\nwant %.300q", got, expr)
		}
		captured = groups[len(groups)-1]
	}
	return captured
}

// Ask sends one request and expects its replies.
func (p *Peer) Ask(request string, patterns ...string) *Peer {
	p.T.Helper()
	return p.Send(request).Expect(patterns...)
}

// Script runs lines of the form "request => pattern | pattern". A line without a
// request only expects, and one without patterns only sends.
func (p *Peer) Script(lines string) *Peer {
	p.T.Helper()
	for line := range strings.Lines(lines) {
		request, patterns, _ := strings.Cut(line, "=>")
		request = strings.TrimSpace(request)
		patterns = strings.TrimSpace(patterns)
		if request != "" {
			p.Send(request)
		}
		if patterns != "" {
			p.Expect(strings.Split(patterns, " | ")...)
		}
	}
	return p
}
