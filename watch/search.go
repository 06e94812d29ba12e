package watch

import "strings"

// nodeSteps is the cost of trying one node of the index at one position in a path.
const nodeSteps = 2

// A search finds the outlines in an index that match one path. It tries each node at
// most once at each position in the path.
type search struct {
	id     uint64
	path   string
	visit  func(*group) (steps int)
	steps  int
	budget int
}

// search visits each group whose outline matches path, and returns the steps that it
// and visit took. It gives up as soon as they exceed budget.
func (x *index) search(path string, budget int, visit func(*group) (steps int)) (steps int) {
	x.searches++
	s := search{id: x.searches, path: path, visit: visit, budget: budget}
	s.below(&x.root, 0)
	return s.steps
}

func (s *search) overBudget() bool { return s.steps > s.budget }

// below goes on from n, which has matched the path up to a position.
func (s *search) below(n *node, position int) {
	for !s.overBudget() {
		s.steps += nodeSteps
		if n.inName != nil {
			s.wildcard(n.inName, position)
		}
		if n.anywhere != nil {
			s.wildcard(n.anywhere, position)
		}
		rest := s.path[position:]
		if rest == "" {
			s.visitGroups(n)
			return
		}
		n = n.literal(rest[0])
		if n == nil {
			return
		}
		s.steps += len(n.piece) / 16 // many bytes are compared at a time
		if !strings.HasPrefix(rest, n.piece) {
			return
		}
		position += len(n.piece)
	}
}

// wildcard lets n match each run of the path that starts at a position. A search
// comes to a node at rising positions, so what it has tried before lies at the start.
func (s *search) wildcard(n *node, position int) {
	if n.search == s.id && position < n.triedTo {
		return // the earlier run covered this position, and ended where this one would
	}
	end := len(s.path)
	if n.piece == "*" {
		name, _, _ := strings.Cut(s.path[position:], "/")
		end = position + len(name)
	}
	n.search = s.id
	n.triedTo = end + 1
	s.steps += (end - position) / 16
	if len(n.literals) == 0 {
		position = end // no text follows, so only the longest run can reach the path's end
	}
	for ; position <= end && !s.overBudget(); position++ {
		s.below(n, position)
	}
}

func (s *search) visitGroups(n *node) {
	for g := n.groups; g != nil && !s.overBudget(); g = g.next {
		s.steps += s.visit(g)
	}
}
