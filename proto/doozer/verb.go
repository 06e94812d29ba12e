package doozer

import (
	"fmt"
	"slices"

	"kvd/proto/filecmd"
)

// fields is a set of the fields of a request that a verb may require.
type fields uint8

const (
	hasPath    fields = 1 << iota
	hasVersion        // cas or rev
	hasID
	hasOffset
)

// verb is a row of a dialect's table. R is the dialect's request. One of the three
// functions is set, and that says which right the verb needs.
type verb[R any] struct {
	requires fields
	read     func(R, filecmd.ReadCall)
	write    func(R, filecmd.WriteCall)
	open     func(R) // needs no right
}

// start runs the verb, or returns why a request with the given fields may not. A
// missing right is reported before a missing field.
func (v verb[R]) start(r R, files *filecmd.Conn, call filecmd.Call, given fields) (err error) {
	var reading filecmd.ReadCall
	var writing filecmd.WriteCall
	switch {
	case v.read != nil:
		reading, err = files.AdmitRead(call)
	case v.write != nil:
		writing, err = files.AdmitWrite(call)
	}
	switch {
	case err != nil:
		return err
	case v.requires&^given != 0:
		return errMissingArg
	case v.read != nil:
		v.read(r, reading)
	case v.write != nil:
		v.write(r, writing)
	default:
		files.Recognize()
		v.open(r)
	}
	return nil
}

// names lists a table's verbs.
func names[V comparable, R any](table map[V]verb[R]) (list []string) {
	for v := range table {
		list = append(list, fmt.Sprint(v))
	}
	slices.Sort(list)
	return list
}

func fieldIf(present bool, field fields) fields {
	if present {
		return field
	}
	return 0
}
