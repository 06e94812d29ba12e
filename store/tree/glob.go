package tree

import (
	"bytes"
	"regexp"
	"strings"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// Glob matches paths: ? is one character and * any run within a name, and **
// is any run at all. Matching never takes exponential time.
type Glob struct {
	pattern string
	prefix  string // the part before the first wildcard
	low     []byte // the key of prefix
	rest    restKind
	general *regexp.Regexp // over what follows the prefix, in a path or in a key
	depth   int            // slashes in every match, or 0 if that varies
}

// restKind is what follows the prefix. The usual kinds need no automaton.
type restKind int

const (
	restNothing restKind = iota
	restName
	restAnything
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
	g.low = appendKey(nil, g.prefix)
	if !strings.Contains(pattern, "**") {
		g.depth = strings.Count(pattern, "/")
	}
	switch rest := pattern[len(g.prefix):]; rest {
	case "":
	case "*":
		g.rest = restName
	case "**":
		g.rest = restAnything
	default:
		expr := strings.NewReplacer("**", ".*", "*", `[^/\x01]*`, "?", `[^/\x01]`, ".", `\.`, "/", `[/\x01]`).Replace(rest)
		general, err := regexp.Compile("^" + expr + "$")
		if err != nil {
			return nil, badGlob(pattern)
		}
		g.rest, g.general = restGeneral, general
	}
	return g, nil
}

// String returns the pattern.
func (g *Glob) String() string { return g.pattern }

// AutomatonSize estimates the memory, in bytes, that the glob takes beyond its text.
func (g *Glob) AutomatonSize() int {
	if g.general == nil {
		return 0
	}
	return 1500 + 200*(len(g.pattern)-len(g.prefix))
}

// Prefix returns what every match starts with.
func (g *Glob) Prefix() string { return g.prefix }

// Match reports whether the whole of a legal path matches.
func (g *Glob) Match(path string) bool {
	rest, ok := strings.CutPrefix(path, g.prefix)
	if ok && g.rest == restGeneral {
		return g.general.MatchString(rest)
	}
	return ok && g.matchSimple(len(rest), strings.IndexByte(rest, '/'))
}

// MatchKey is Match for a store key, which need not be a file's.
func (g *Glob) MatchKey(key []byte) bool {
	rest, ok := bytes.CutPrefix(key, g.low)
	if ok && g.rest == restGeneral {
		return g.general.Match(rest)
	}
	return ok && g.matchSimple(len(rest), bytes.IndexByte(rest, separator))
}

// matchBudget bounds the work of matching in one view, in bytes of key times bytes of pattern.
const matchBudget = 4 << 20

// Matcher returns MatchKey for one view. It tires once it has done enough work
// to hold up the store's writer, which a long pattern does on a few long keys.
func (g *Glob) Matcher() func(key []byte) (matches, tired bool) {
	work := 0
	return func(key []byte) (bool, bool) {
		if g.rest == restGeneral {
			work += len(key) * (len(g.pattern) - len(g.prefix))
		}
		return g.MatchKey(key), work > matchBudget
	}
}

func (g *Glob) matchSimple(restSize, firstSlash int) bool {
	return restSize == 0 || g.rest == restAnything || g.rest == restName && firstSlash < 0
}
