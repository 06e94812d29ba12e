package watch

import (
	"bytes"
	"slices"
	"strings"

	"kvd/store/tree"
)

// indexedWildcards is how many runs of wildcards in a glob the index looks at.
const indexedWildcards = 8

// An index finds the groups whose globs may match a path.
//
// It is a radix tree of the globs' outlines, in which a wildcard is a node of its own.
// Globs share their nodes for as long as they read alike, and a search enters only
// the nodes that fit the path so far. So /svc/*/key-1 and /svc/*/key-2 cost a write to
// /svc/a/load three nodes together, and so do ten thousand like them.
//
// Adding or removing a glob takes time in proportion to its length.
type index struct {
	root     node
	groups   map[string]*group // by pattern
	searches uint64            // how many have begun
}

// A node stands for a piece of an outline: literal text, or one wildcard.
type node struct {
	piece    string
	parent   *node
	literals []*node // the children with literal text, no two of which start alike
	initials []byte  // the first byte of each of those
	// These are the children for "*" and for "**".
	inName, anywhere *node
	groups           *group // the list of those whose outlines end here

	// A wildcard has been tried, in that search, at the positions before triedTo.
	search  uint64
	triedTo int
}

// outline cuts a pattern into literal text and the wildcards "*" and "**". The result
// matches every path that the pattern does. A run of wildcards becomes one, and the
// last that is indexed stands for all the rest of the pattern.
func outline(pattern string) (pieces []string) {
	for wildcards := 1; pattern != ""; wildcards++ {
		start := strings.IndexAny(pattern, "*?")
		if start < 0 {
			return append(pieces, pattern)
		}
		pieces = append(pieces, pattern[:start])
		rest := strings.TrimLeft(pattern[start:], "*?")
		run := pattern[start : len(pattern)-len(rest)]
		switch {
		case wildcards == indexedWildcards && rest != "":
			return append(pieces, "**")
		case strings.Contains(run, "**"):
			pieces = append(pieces, "**")
		default:
			pieces = append(pieces, "*")
		}
		pattern = rest
	}
	return pieces
}

// find returns the group of glob, or nil.
func (x *index) find(glob *tree.Glob) *group { return x.groups[glob.String()] }

func (x *index) add(g *group) {
	if x.groups == nil {
		x.groups = map[string]*group{}
	}
	x.groups[g.glob.String()] = g
	n := &x.root
	for _, piece := range outline(g.glob.String()) {
		n = n.descend(piece)
	}
	g.node = n
	g.next = n.groups
	if g.next != nil {
		g.next.prev = g
	}
	n.groups = g
}

func (x *index) remove(g *group) {
	delete(x.groups, g.glob.String())
	if g.prev != nil {
		g.prev.next = g.next
	} else {
		g.node.groups = g.next
	}
	if g.next != nil {
		g.next.prev = g.prev
	}
	g.node.prune()
	g.node, g.prev, g.next = nil, nil, nil
}

func (n *node) isWildcard() bool { return strings.HasPrefix(n.piece, "*") }

// wildcard returns the field for the child with that wildcard.
func (n *node) wildcard(piece string) **node {
	if piece == "*" {
		return &n.inName
	}
	return &n.anywhere
}

// literal returns the child whose text starts with initial, or nil.
func (n *node) literal(initial byte) *node {
	i := bytes.IndexByte(n.initials, initial)
	if i < 0 {
		return nil
	}
	return n.literals[i]
}

// adopt makes child a child of n, in the place of any that starts alike.
func (n *node) adopt(child *node) {
	child.parent = n
	if child.isWildcard() {
		*n.wildcard(child.piece) = child
		return
	}
	if i := bytes.IndexByte(n.initials, child.piece[0]); i >= 0 {
		n.literals[i] = child
		return
	}
	n.initials = append(n.initials, child.piece[0])
	n.literals = append(n.literals, child)
}

func (n *node) disown(child *node) {
	if child.isWildcard() {
		*n.wildcard(child.piece) = nil
		return
	}
	i := bytes.IndexByte(n.initials, child.piece[0])
	n.initials = slices.Delete(n.initials, i, i+1)
	n.literals = slices.Delete(n.literals, i, i+1)
}

// descend returns the node that piece leads to from n, and makes it if need be.
// Nodes copy their text, so that none keeps the pattern of a closed watcher alive.
func (n *node) descend(piece string) *node {
	if piece[0] == '*' {
		if *n.wildcard(piece) == nil {
			n.adopt(&node{piece: piece})
		}
		return *n.wildcard(piece)
	}
	for piece != "" {
		child := n.literal(piece[0])
		if child == nil {
			child = &node{piece: strings.Clone(piece)}
			n.adopt(child)
		}
		shared := sharedPrefix(child.piece, piece)
		if shared < len(child.piece) {
			child = child.split(shared)
		}
		n = child
		piece = piece[shared:]
	}
	return n
}

func sharedPrefix(a, b string) (size int) {
	for size < len(a) && size < len(b) && a[size] == b[size] {
		size++
	}
	return size
}

// split moves the first size bytes of n's text to a new parent, which it returns.
func (n *node) split(size int) *node {
	upper := &node{piece: strings.Clone(n.piece[:size])}
	n.parent.adopt(upper)
	n.piece = strings.Clone(n.piece[size:])
	upper.adopt(n)
	return upper
}

// prune removes the nodes from n upwards that no glob needs, and undoes a split
// that has lost its reason.
func (n *node) prune() {
	for ; n.parent != nil; n = n.parent {
		if n.groups != nil || n.inName != nil || n.anywhere != nil {
			return
		}
		if len(n.literals) == 1 && !n.isWildcard() {
			child := n.literals[0]
			child.piece = n.piece + child.piece
			n.parent.adopt(child)
		}
		if len(n.literals) > 0 {
			return
		}
		n.parent.disown(n)
	}
}
