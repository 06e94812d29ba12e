package filecmd

import (
	"bytes"
	"slices"

	"kvd/proto/wire"
	"kvd/service"
	"kvd/store/tree"
)

// Flow is the pattern of a command's replies.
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
	Args     []Field
	Optional int     // how many of the last Args may be left out
	Item     []Field // of each item, if it has items
	Result   []Field

	// One of these is set, and that says which right the command needs.
	read  func(ReadCall, arguments)
	write func(WriteCall, arguments)
}

var event = []Field{Revision, Path, Cas, Value}

var table = []*Command{
	{
		Name: "GET", Args: []Field{Path, Snapshot}, Optional: 1,
		Result: []Field{Cas, Value},
		read:   func(c ReadCall, a arguments) { c.Get(a.path, a.at()) },
	},
	{
		Name: "SET", Args: []Field{Path, Cas, Value}, Result: []Field{Cas},
		write: func(c WriteCall, a arguments) { c.Write(a.op(tree.Set)) },
	},
	{
		Name: "DEL", Args: []Field{Path, Cas},
		write: func(c WriteCall, a arguments) { c.Write(a.op(tree.Delete)) },
	},
	{
		Name: "TXN", Args: []Field{Steps}, Result: []Field{Revision},
		write: func(c WriteCall, a arguments) { c.Write(a.ops...) },
	},
	{
		Name: "STAT", Args: []Field{Path, Snapshot}, Optional: 1,
		Result: []Field{Cas, Length},
		read:   func(c ReadCall, a arguments) { c.Stat(a.path, a.at()) },
	},
	{
		Name: "WALK", Flow: Listing, Args: []Field{Path, Snapshot}, Optional: 1,
		Item: []Field{Path, Cas, Value},
		read: func(c ReadCall, a arguments) { c.Walk(a.path, a.at(), service.Page{}) },
	},
	{
		Name: "GETDIR", Flow: Listing, Args: []Field{Path, Snapshot}, Optional: 1,
		Item: []Field{Path},
		read: func(c ReadCall, a arguments) { c.GetDir(a.path, a.at(), service.Page{}) },
	},
	{
		Name: "WATCH", Flow: Endless, Args: []Field{Path, Revision}, Optional: 1,
		Item: event,
		read: func(c ReadCall, a arguments) { c.Watch(a.path, a.revision) },
	},
	{
		Name: "MONITOR", Flow: Endless, Args: []Field{Path}, Item: event,
		read: func(c ReadCall, a arguments) { c.Monitor(a.path) },
	},
	{
		Name: "WATCHED", Result: []Field{Revision},
		read: func(c ReadCall, _ arguments) { c.Watched() },
	},
	{
		Name: "CANCEL", Args: []Field{Target},
		read: func(c ReadCall, a arguments) { c.conn.Cancel(c.Call, tagOf(a.target)) },
	},
	{
		Name: "REV", Result: []Field{Revision},
		read: func(c ReadCall, _ arguments) { c.conn.Rev(c.Call) },
	},
	{
		Name: "SNAP", Result: []Field{Revision, Snapshot},
		read: func(c ReadCall, _ arguments) { c.Snap() },
	},
	{
		Name: "DELSNAP", Args: []Field{Snapshot},
		read: func(c ReadCall, a arguments) { c.DelSnap(a.snapshot) },
	},
	{
		Name:  "NOOP",
		write: func(c WriteCall, _ arguments) { c.Noop() },
	},
	{
		Name: "CHECKIN", Flow: Waiting, Args: []Field{Path, Cas},
		write: func(c WriteCall, a arguments) { c.Checkin(a.path, a.cas) },
	},
	{
		Name: "ESET", Args: []Field{Path, Cas, Value}, Result: []Field{Cas},
		write: func(c WriteCall, a arguments) { c.SetEphemeral(a.op(tree.Set)) },
	},
	{
		Name: "ELOCK", Flow: Waiting, Args: []Field{Path, Value}, Optional: 1,
		Result: []Field{Cas},
		write:  func(c WriteCall, a arguments) { c.LockEphemeral(a.path, a.value) },
	},
	{
		Name: "LOCK", Flow: Waiting, Args: []Field{Path, Value}, Optional: 1,
		Result: []Field{Cas},
		write:  func(c WriteCall, a arguments) { c.Lock(a.path, a.value) },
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

// Run starts the command with the words that follow its name, and copies what it
// keeps of them. Every outcome, a refusal too, goes to call.Reply. A request that
// can be cancelled is known by id, unless that is nil.
func (cmd *Command) Run(conn *Conn, call Call, id []byte, words [][]byte) {
	var (
		reading ReadCall
		writing WriteCall
		args    arguments
		err     error
	)
	if cmd.write != nil {
		writing, err = conn.AdmitWrite(call)
	} else {
		reading, err = conn.AdmitRead(call)
	}
	if err == nil {
		err = args.parse(cmd, words)
	}
	if err == nil && cmd.Flow != Prompt && id != nil {
		err = claim(call, id)
	}
	switch {
	case err != nil:
		call.Fail(err)
	case cmd.write != nil:
		cmd.write(writing, args)
	default:
		cmd.read(reading, args)
	}
}

// claim names the call so that CANCEL can find it.
func claim(call Call, id []byte) error {
	claimed := call.Request.Claim(tagOf(string(id)))
	if !claimed {
		return errIDInUse
	}
	return nil
}

func tagOf(id string) wire.Tag { return wire.Tag{Text: id} }
