package tree

import (
	"bytes"
	"fmt"
	"strings"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// Glob matches paths: ? is one character and * any run within a name, and **
// is any run at all. It is safe for concurrent use.
type Glob struct {
	pattern   string
	prefix    string // the part of the pattern before the first wildcard
	prefixKey []byte // the store key of prefix
	rest      restKind
	automaton *automaton // for restGeneral; matches the rest of a path or of a key
	depth     int        // the number of slashes in every match, or 0 if that varies
}

// restKind classifies what follows the prefix. The usual kinds need no automaton.
type restKind int

const (
	restNothing  restKind = iota // the pattern has no wildcard
	restName                     // "*"
	restAnything                 // "**"
	restGeneral
)

// ParseGlob fails with ErrTooLarge, or with an ErrBadGlob whose text names the pattern.
func ParseGlob(pattern string) (*Glob, error) {
	if err := kverr.CheckSize("glob size", len(pattern), limits.Path); err != nil {
		return nil, err
	}
	if !wellFormed(pattern, true) {
		return nil, badGlob(pattern)
	}
	g := &Glob{pattern: pattern, prefix: pattern}
	if i := strings.IndexAny(pattern, "*?"); i >= 0 {
		g.prefix = pattern[:i]
	}
	g.prefixKey = appendKey(nil, g.prefix)
	if !strings.Contains(pattern, "**") {
		g.depth = strings.Count(pattern, "/")
	}
	rest := pattern[len(g.prefix):]
	switch rest {
	case "":
		g.rest = restNothing
	case "*":
		g.rest = restName
	case "**":
		g.rest = restAnything
	default:
		g.rest = restGeneral
		g.automaton = newAutomaton(rest)
	}
	return g, nil
}

func badGlob(pattern string) error { return fmt.Errorf("%w: %s", kverr.ErrBadGlob, pattern) }

// String returns the pattern.
func (g *Glob) String() string { return g.pattern }

// AutomatonSize estimates the memory, in bytes, that the glob takes beyond its text.
// The fixed part allows for its place in an index of watches.
func (g *Glob) AutomatonSize() int {
	if g.rest != restGeneral {
		return 0
	}
	return 1500 + g.automaton.size()
}

// Match reports whether the whole of a legal path matches.
func (g *Glob) Match(path string) bool {
	rest, ok := strings.CutPrefix(path, g.prefix)
	if !ok {
		return false
	}
	if g.rest == restGeneral {
		return accepts(g.automaton, rest)
	}
	return g.matchSimple(len(rest), strings.IndexByte(rest, '/') >= 0)
}

// MatchKey is Match for a store key, which need not be a file's.
func (g *Glob) MatchKey(key []byte) bool {
	rest, ok := bytes.CutPrefix(key, g.prefixKey)
	if !ok {
		return false
	}
	if g.rest == restGeneral {
		return accepts(g.automaton, rest)
	}
	return g.matchSimple(len(rest), bytes.IndexByte(rest, separator) >= 0)
}

// matchSimple judges what follows the prefix, for the kinds without an automaton.
func (g *Glob) matchSimple(restSize int, hasSlash bool) bool {
	switch g.rest {
	case restAnything:
		return true
	case restName:
		return !hasSlash
	}
	return restSize == 0
}

// Cost bounds the work of matching a path of that size, in steps of a few nanoseconds.
func (g *Glob) Cost(pathSize int) int {
	if g.rest != restGeneral {
		return pathSize / 16 // it compares many bytes at a time
	}
	return pathSize * g.automaton.words
}

// matchBudget bounds the Cost of matching in one view.
const matchBudget = 1 << 18

// Matcher returns MatchKey with a budget, for use in one view. The budget runs
// out once matching has blocked the store's writer for long enough, which a
// long pattern can do on a few long keys.
func (g *Glob) Matcher() store.Matcher {
	work := 0
	return func(key []byte) (matches, overBudget bool) {
		if bytes.HasPrefix(key, g.prefixKey) {
			work += g.Cost(len(key))
		}
		return g.MatchKey(key), work > matchBudget
	}
}
