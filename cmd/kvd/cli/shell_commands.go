package cli

import (
	"fmt"
	"io"
	"strings"

	"kvd/proto/obig/obigclient"
)

// shellCommand is what the shell knows of a command. The server is the judge of
// its arguments, and a command that is not listed is sent all the same.
type shellCommand struct {
	name, args string
	mode       commandMode
	summary    string
	header     []string // of a reply that is rows of this many elements
}

type commandMode int

const (
	writes  commandMode = iota // or might
	reads                      // or is handled in the shell
	streams                    // or waits, and can be cancelled
)

var shellCommands = []shellCommand{
	{"GET", "path [snapshot]", reads, "read a file", []string{"CAS", "VALUE"}},
	{"SET", "path [cas] value", writes, "write a file", nil},
	{"DEL", "path [cas]", writes, "delete a file", nil},
	{"STAT", "path [snapshot]", reads, "cas (-2 for a directory) and size", []string{"CAS", "SIZE"}},
	{"GETDIR", "path [snapshot]", streams, "list a directory", []string{"NAME"}},
	{"WALK", "glob [snapshot]", streams, "read the matching files", []string{"PATH", "CAS", "VALUE"}},
	{"WATCH", "glob [revision]", streams, "show changes until Ctrl-C", nil},
	{"MONITOR", "glob", streams, "show the files, then their changes", nil},
	{"WATCHED", "", reads, "how far this connection's watches have got", nil},
	{"TXN", "(CHECK path cas | SET path cas value | DEL path cas)...", writes, "all or nothing", nil},
	{"REV", "", reads, "the store's revision", nil},
	{"SNAP", "", reads, "take a snapshot", []string{"REVISION", "SNAPSHOT"}},
	{"DELSNAP", "snapshot", reads, "release a snapshot", nil},
	{"NOOP", "", writes, "one round of consensus", nil},
	{"CHECKIN", "name cas", streams, "start or renew a session for 6 s", nil},
	{"ESET", "path cas value", writes, "write a file that ends with the session", nil},
	{"ELOCK", "path [value]", streams, "wait to create such a file", nil},

	{"KSLIST", "", reads, "list the keyspaces", []string{"KEYSPACE"}},
	{"KSREGISTER", "name", writes, "create a keyspace and get a handle", nil},
	{"KSGET", "name", reads, "get a keyspace's handle", []string{"HANDLE"}},
	{"KSRELEASE", "h", reads, "release a handle", nil},
	{"TLIST", "h", reads, "list the tables", []string{"TABLE"}},
	{"TSIZE", "h table", reads, "estimate a table's bytes", nil},
	{"RSIZE", "h table first? last?", reads, "estimate a range's bytes", nil},
	{"SPUT", "h table nkeys (key ncolumns (name value time?)...)...", writes, "write cells", nil},
	{"SGETCC", "h table maxkeys? maxcolumns? RANGE RANGE", reads, "read cells: keys, then columns", nil},
	{"SGETCD", "h table maxkeys? maxcolumns? RANGE LIST", reads, "read cells: keys, then columns", nil},
	{"SGETDC", "h table maxkeys? maxcolumns? LIST RANGE", reads, "read cells: keys, then columns", nil},
	{"SGETDD", "h table maxkeys? maxcolumns? LIST LIST", reads, "read cells: keys, then columns", nil},
	{"SGETVALC", "h table maxkeys? RANGE column...", reads, "read a row for each key", nil},
	{"SGETVALD", "h table maxkeys? LIST column...", reads, "read a row for each key", nil},
	{"KGET", "h table key...", reads, "those of the keys that exist", []string{"KEY"}},
	{"KGETRANGE", "h table maxkeys? RANGE", reads, "list keys", []string{"KEY"}},
	{"KEXIST", "h table key...", reads, "1 or 0 for each key", []string{"EXISTS"}},
	{"KCOUNT", "h table key...", reads, "count those that exist", nil},
	{"KCOUNTRANGE", "h table RANGE", reads, "count keys", nil},
	{"CDEL", "h table key column...", writes, "delete columns", nil},
	{"KDEL", "h table key...", writes, "delete keys", nil},
	{"KDELRANGE", "h table RANGE", writes, "delete a range of keys", nil},
	{"BEGIN", "h [RR|RC]", reads, "start a transaction", nil},
	{"COMMIT", "h", writes, "commit it", nil},
	{"ABORT", "h", reads, "discard it", nil},
	{"LOCK", "h shared name...", reads, "lock until it ends (or: LOCK /path [value])", nil},
	{"KWATCH", "h table key...", reads, "fail its commit if a key changes", nil},
	{"CWATCH", "h table nkeys (key LIST)...", reads, "the same for columns", nil},
	{"PWATCH", "h table prefix...", reads, "the same for prefixes", nil},
	{"TXID", "h", reads, "its id", []string{"ID", "OUTERMOST"}},
	{"LISTEN", "h topic", reads, "subscribe", nil},
	{"LISTENP", "h prefix", reads, "subscribe to a prefix", nil},
	{"UNLISTEN", "h topic", reads, "unsubscribe", nil},
	{"UNLISTENP", "h prefix", reads, "unsubscribe from a prefix", nil},
	{"NOTIFY", "h topic", writes, "tell the subscribers", nil},
	{"AWAIT", "h", reads, "wait for topics", []string{"TOPIC"}},
	{"STATS", "h", reads, "statistics", []string{"NAME", "VALUE"}},
	{"PROP", "name", reads, "a server property", []string{"VALUE"}},

	{"USE", "[keyspace]", reads, "leave out h from now on; BEGIN then nests", nil},
	{"HELP", "[command...]", reads, "show commands", nil},
	{"QUIT", "", reads, "leave (or Ctrl-D)", nil},
}

const shellNotation = `
h is a handle from KSREGISTER, KSGET or BEGIN; after USE, leave it out.
x? may be nil. RANGE is: first? up_to? reverse. LIST is: count name...
A cas of 0 means missing, and -1 any. Quote a word as 'a b' or as "a\n\xff".
`

func findShellCommand(name string) shellCommand {
	for _, command := range shellCommands {
		if command.name == name {
			return command
		}
	}
	return shellCommand{name: name}
}

func (c shellCommand) takesHandle() bool { return c.args == "h" || strings.HasPrefix(c.args, "h ") }

// explain adds what the bare code of an error reply leaves out.
func (c shellCommand) explain(code obigclient.Code, using bool) error {
	switch {
	case code != 400:
		return fmt.Errorf("%d %w", int(code), code)
	case c.summary == "":
		return fmt.Errorf("400 unknown command %q; try HELP", c.name)
	case c.takesHandle() && using:
		return fmt.Errorf("400 usage: %s%s", c.name, c.args[1:])
	case c.takesHandle():
		return fmt.Errorf("400 usage: %s %s, where h is a live handle; or USE a keyspace first", c.name, c.args)
	}
	return fmt.Errorf("400 usage: %s %s", c.name, c.args)
}

func printShellHelp(out io.Writer, names []word) error {
	commands := shellCommands
	if len(names) > 0 {
		commands = nil
	}
	for _, name := range names {
		command := findShellCommand(strings.ToUpper(name.text))
		if command.summary == "" {
			return fmt.Errorf("unknown command %q; try HELP", name.text)
		}
		commands = append(commands, command)
	}
	const column = 32
	var text strings.Builder
	for _, command := range commands {
		form := command.name + " " + command.args
		if len(form) >= column {
			text.WriteString(form + "\n")
			form = ""
		}
		fmt.Fprintf(&text, "%-*s%s\n", column, form, command.summary)
	}
	_, err := io.WriteString(out, text.String()+shellNotation)
	return err
}
