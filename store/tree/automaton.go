package tree

import (
	"strings"

	"kvd/internal/limits"
)

// maxWords is the size of the largest set of states.
const maxWords = limits.Path/64 + 1

// An automaton matches a pattern by following all the ways through it at once.
//
// It has a state for each character of the pattern that is not a star, and a first
// one for the start. State i is active if the text so far fits the pattern up to the
// i-th such character and any stars after it. A set of states is a row of bits, so a
// byte of text moves 64 states with one shift. The longest pattern and the longest
// path take 64 times 4,096 such steps, and nothing is ever tried twice.
type automaton struct {
	words int // in each set of states
	final int // the state at the end of the pattern

	// Bytes that the pattern treats alike share a class.
	classOf [256]uint8
	// enter holds, for each class, the states that such a byte enters from the one before.
	enter []uint64
	// These are the states that stay active over a byte of a name, and over a slash.
	stayInName, stayAtSlash []uint64
}

// Each character that a pattern names has a class of its own after these.
const (
	classOther = iota
	classSlash
	fixedClasses
)

func newAutomaton(pattern string) *automaton {
	a := &automaton{final: len(pattern) - strings.Count(pattern, "*")}
	a.words = a.final/64 + 1
	classes := a.assignClasses(pattern)
	a.enter = make([]uint64, classes*a.words)
	a.stayInName = make([]uint64, a.words)
	a.stayAtSlash = make([]uint64, a.words)

	state := 0
	for i := range len(pattern) {
		switch c := pattern[i]; {
		case c == '*' && i > 0 && pattern[i-1] == '*':
			addState(a.stayAtSlash, state)
		case c == '*':
			addState(a.stayInName, state)
		case c == '?':
			state++
			for class := range classes {
				if class != classSlash {
					addState(a.entered(class), state)
				}
			}
		default:
			state++
			addState(a.entered(int(a.classOf[c])), state)
		}
	}
	return a
}

// assignClasses fills classOf, and returns the number of classes. The separator
// counts as a slash, so that one automaton serves for paths and for keys.
func (a *automaton) assignClasses(pattern string) int {
	a.classOf['/'] = classSlash
	a.classOf[separator] = classSlash
	classes := fixedClasses
	for _, c := range []byte(pattern) {
		if c != '*' && c != '?' && a.classOf[c] == classOther {
			a.classOf[c] = uint8(classes)
			classes++
		}
	}
	return classes
}

func addState(set []uint64, state int) { set[state/64] |= 1 << (state % 64) }

func (a *automaton) entered(class int) []uint64 { return a.enter[class*a.words:][:a.words] }

// size returns the bytes that the automaton's tables take.
func (a *automaton) size() int { return len(a.classOf) + 8*(len(a.enter)+2*a.words) }

// accepts reports whether the whole of text fits the pattern.
func accepts[T string | []byte](a *automaton, text T) bool {
	if len(text) < a.final {
		return false
	}
	var room [maxWords]uint64
	active := room[:a.words]
	addState(active, 0)
	for i := range len(text) {
		class := int(a.classOf[text[i]])
		enter := a.entered(class)
		stay := a.stayInName
		if class == classSlash {
			stay = a.stayAtSlash
		}
		var carry, anyActive uint64
		for w, before := range active {
			active[w] = ((before<<1 | carry) & enter[w]) | (before & stay[w])
			anyActive |= active[w]
			carry = before >> 63
		}
		if anyActive == 0 {
			return false
		}
	}
	return active[a.final/64]&(1<<(a.final%64)) != 0
}
