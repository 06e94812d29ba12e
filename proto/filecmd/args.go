package filecmd

import (
	"bytes"
	"fmt"
	"strconv"

	"kvd/store"
	"kvd/store/tree"
)

// Field is the kind of an argument, or of a part of a reply.
type Field uint8

// The first four kinds are bytes, and the others are numbers.
const (
	Path   Field = iota // also a glob, a session's name or a name in a directory
	Value               // in a reply, nil if the Cas is 0
	Target              // the id of a request
	Steps               // all the remaining words: CHECK path cas, SET path cas value, DEL path cas
	Cas
	Revision
	Snapshot
	Length
)

func (f Field) String() string {
	return [...]string{"path", "value", "id", "steps", "cas", "revision", "snapshot", "length"}[f]
}

// Number returns a numeric field of an item or a result.
func (f Field) Number(item Item) int64 {
	switch f {
	case Cas:
		return int64(item.Cas)
	case Revision:
		return int64(item.Rev)
	case Snapshot:
		return item.ID
	case Length:
		return int64(item.Len)
	}
	panic("filecmd: " + f.String() + " is not a number")
}

// arguments holds the parsed words of any command.
type arguments struct {
	path, target  string
	value         []byte
	cas, revision store.Revision
	snapshot      int64
	ops           []tree.Op
}

func (a *arguments) at() At { return At{Snapshot: a.snapshot} }

func (a *arguments) op(action tree.Action) tree.Op {
	return tree.Op{Action: action, Path: a.path, Cas: a.cas, Value: a.value}
}

func (a *arguments) parse(cmd *Command, words [][]byte) error {
	if len(cmd.Args) == 1 && cmd.Args[0] == Steps {
		return a.parseSteps(words)
	}
	if len(words) > len(cmd.Args) {
		return fmt.Errorf("%w: too many arguments for %s", ErrBadRequest, cmd.Name)
	}
	return a.parseFields(cmd.Name, cmd.Args, cmd.Optional, words)
}

// parseFields treats a nil word as left out, and an empty one too if it is optional.
func (a *arguments) parseFields(name string, fields []Field, optional int, words [][]byte) error {
	for i, field := range fields {
		var word []byte
		if i < len(words) {
			word = words[i]
		}
		if len(word) == 0 && i >= len(fields)-optional {
			continue
		}
		if word == nil {
			return fmt.Errorf("%w: %s lacks its %s", ErrBadRequest, name, field)
		}
		if err := a.set(field, word); err != nil {
			return err
		}
	}
	return nil
}

func (a *arguments) set(field Field, word []byte) error {
	switch field {
	case Path:
		a.path = string(word)
		return nil
	case Value:
		a.value = bytes.Clone(word)
		return nil
	case Target:
		a.target = string(word)
		return nil
	}
	n, err := strconv.ParseInt(string(word), 10, 64)
	if err != nil || (field == Revision && n < 0) {
		return fmt.Errorf("%w: %.32q is not a %s", ErrBadRequest, word, field)
	}
	switch field {
	case Cas:
		a.cas = store.Revision(n)
	case Revision:
		a.revision = store.Revision(n)
	case Snapshot:
		a.snapshot = n
	}
	return nil
}

// A Step is one kind of step in a TXN.
type Step struct {
	Name   string
	Args   []Field
	action tree.Action
}

var steps = []Step{
	{"CHECK", []Field{Path, Cas}, tree.Check},
	{"SET", []Field{Path, Cas, Value}, tree.Set},
	{"DEL", []Field{Path, Cas}, tree.Delete},
}

// LookupStep returns the step of that name in any letter case, or an ErrBadRequest.
func LookupStep(name []byte) (Step, error) {
	for _, step := range steps {
		if named(name, step.Name) {
			return step, nil
		}
	}
	return Step{}, fmt.Errorf("%w: a step is CHECK, SET or DEL, not %.32q", ErrBadRequest, name)
}

func (a *arguments) parseSteps(words [][]byte) error {
	if len(words) == 0 {
		return fmt.Errorf("%w: TXN has no steps", ErrBadRequest)
	}
	for len(words) > 0 {
		step, err := LookupStep(words[0])
		if err != nil {
			return err
		}
		var args arguments
		if err := args.parseFields(step.Name, step.Args, 0, words[1:]); err != nil {
			return err
		}
		a.ops = append(a.ops, args.op(step.action))
		words = words[1+len(step.Args):]
	}
	return nil
}
