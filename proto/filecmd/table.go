// Package filecmd is the one table of commands through which the text, SHP and
// packet framings reach the file tree. A framing turns a request into a command
// and a list of words, calls Run, and spells the fields that the table names for
// the reply. What the commands do is in package files.
package filecmd

import (
	"bytes"
	"slices"

	"kvd/service/auth"
	"kvd/store/tree"
)

// Flow is the course that a command takes.
type Flow uint8

// A request of any flow but Prompt can be cancelled.
const (
	Prompt  Flow = iota // one result, soon
	Listing             // items, then the result
	Waiting             // one result, whenever it is due
	Endless             // items until it is cancelled or fails
)

// A Command is one row of the table.
type Command struct {
	Name     string
	Flow     Flow
	Allowed  func(auth.Grant) bool // the right that it needs
	Args     []Field
	Optional int     // how many of the last Args may be left out
	Item     []Field // of each item, if it has items
	Result   []Field

	run func(*Client, Call, arguments)
}

var (
	reader = auth.Grant.CanRead
	writer = auth.Grant.CanWrite
	event  = []Field{Revision, Path, Cas, Value}
)

var table = []*Command{
	{
		Name: "GET", Allowed: reader, Args: []Field{Path, Snapshot}, Optional: 1, Result: []Field{Cas, Value},
		run: func(c *Client, call Call, a arguments) { c.Get(call, a.path, a.at()) },
	},
	{
		Name: "SET", Allowed: writer, Args: []Field{Path, Cas, Value}, Result: []Field{Cas},
		run: func(c *Client, call Call, a arguments) { c.Write(call, a.op(tree.Set)) },
	},
	{
		Name: "DEL", Allowed: writer, Args: []Field{Path, Cas},
		run: func(c *Client, call Call, a arguments) { c.Write(call, a.op(tree.Delete)) },
	},
	{
		Name: "TXN", Allowed: writer, Args: []Field{Steps}, Result: []Field{Revision},
		run: func(c *Client, call Call, a arguments) { c.Write(call, a.ops...) },
	},
	{
		Name: "STAT", Allowed: reader, Args: []Field{Path, Snapshot}, Optional: 1, Result: []Field{Cas, Length},
		run: func(c *Client, call Call, a arguments) { c.Stat(call, a.path, a.at()) },
	},
	{
		Name: "WALK", Flow: Listing, Allowed: reader, Args: []Field{Path, Snapshot}, Optional: 1, Item: []Field{Path, Cas, Value},
		run: func(c *Client, call Call, a arguments) { c.Walk(call, a.path, a.at(), Page{}) },
	},
	{
		Name: "GETDIR", Flow: Listing, Allowed: reader, Args: []Field{Path, Snapshot}, Optional: 1, Item: []Field{Path},
		run: func(c *Client, call Call, a arguments) { c.GetDir(call, a.path, a.at(), Page{}) },
	},
	{
		Name: "WATCH", Flow: Endless, Allowed: reader, Args: []Field{Path, Revision}, Optional: 1, Item: event,
		run: func(c *Client, call Call, a arguments) { c.Watch(call, a.path, a.revision) },
	},
	{
		Name: "MONITOR", Flow: Endless, Allowed: reader, Args: []Field{Path}, Item: event,
		run: func(c *Client, call Call, a arguments) { c.Monitor(call, a.path) },
	},
	{
		Name: "WATCHED", Allowed: reader, Result: []Field{Revision},
		run: func(c *Client, call Call, _ arguments) { c.Watched(call) },
	},
	{
		Name: "CANCEL", Allowed: reader, Args: []Field{Target},
		run: func(c *Client, call Call, a arguments) { c.Cancel(call, tagOf(a.target)) },
	},
	{
		Name: "REV", Allowed: reader, Result: []Field{Revision},
		run: func(c *Client, call Call, _ arguments) { c.Rev(call) },
	},
	{
		Name: "SNAP", Allowed: reader, Result: []Field{Revision, Snapshot},
		run: func(c *Client, call Call, _ arguments) { c.Snap(call) },
	},
	{
		Name: "DELSNAP", Allowed: reader, Args: []Field{Snapshot},
		run: func(c *Client, call Call, a arguments) { c.DelSnap(call, a.snapshot) },
	},
	{
		Name: "NOOP", Allowed: writer,
		run: func(c *Client, call Call, _ arguments) { c.Noop(call) },
	},
	{
		Name: "CHECKIN", Flow: Waiting, Allowed: writer, Args: []Field{Path, Cas},
		run: func(c *Client, call Call, a arguments) { c.Checkin(call, a.path, a.cas) },
	},
	{
		Name: "ESET", Allowed: writer, Args: []Field{Path, Cas, Value}, Result: []Field{Cas},
		run: func(c *Client, call Call, a arguments) { c.SetEphemeral(call, a.op(tree.Set)) },
	},
	{
		Name: "ELOCK", Flow: Waiting, Allowed: writer, Args: []Field{Path, Value}, Optional: 1, Result: []Field{Cas},
		run: func(c *Client, call Call, a arguments) { c.Lock(call, a.path, a.value, true) },
	},
	{
		Name: "LOCK", Flow: Waiting, Allowed: writer, Args: []Field{Path, Value}, Optional: 1, Result: []Field{Cas},
		run: func(c *Client, call Call, a arguments) { c.Lock(call, a.path, a.value, false) },
	},
}

// Commands returns the table, whose rows must not be changed.
func Commands() []*Command { return slices.Clone(table) }

// Names returns the names of the commands.
func Names() []string {
	names := make([]string, len(table))
	for i, cmd := range table {
		names[i] = cmd.Name
	}
	return names
}

// Lookup returns the command of that name in any letter case, or nil.
func Lookup(name []byte) *Command {
	for _, cmd := range table {
		if named(name, cmd.Name) {
			return cmd
		}
	}
	return nil
}

// named compares lengths too, so that only ASCII letters fold.
func named(word []byte, name string) bool {
	return len(word) == len(name) && bytes.EqualFold(word, []byte(name))
}
