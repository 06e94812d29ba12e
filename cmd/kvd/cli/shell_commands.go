package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"kvd/proto/obig/obigclient"
)

// shellCommand is what the shell knows of a command. The server is the judge of
// its arguments, and a command that is not listed is sent all the same.
type shellCommand struct {
	name    string
	args    string // their form, in shellNotation; completion and USE go by its first words
	mode    commandMode
	summary string   // empty for a command that is not listed
	header  []string // the columns of a reply that is a table; its rows have as many elements
}

// describe makes an entry of shellCommands.
func describe(name, args string, mode commandMode, summary string, header ...string) shellCommand {
	return shellCommand{name: name, args: args, mode: mode, summary: summary, header: header}
}

// commandMode says how the shell sends a command.
type commandMode int

const (
	// writes is for a command whose outcome is unknown if its reply is lost. It is the
	// zero value, so that a command which is not listed counts as one.
	writes commandMode = iota
	// reads is for any other command with one reply, and for those that the shell runs itself.
	reads
	// streams is for a command that has many replies or waits long. Ctrl-C cancels it.
	streams
)

// shellCommands are in the order in which HELP lists them.
var shellCommands = []shellCommand{
	describe("GET", "path [snapshot]", reads, "read a file", "CAS", "VALUE"),
	describe("SET", "path [cas] value", writes, "write a file"),
	describe("DEL", "path [cas]", writes, "delete a file"),
	describe("STAT", "path [snapshot]", reads, "cas (-2 for a directory) and size", "CAS", "SIZE"),
	describe("LS", "[path]", reads, "list a directory, with a slash after each subdirectory"),
	describe("GETDIR", "path [snapshot]", streams, "list a directory", "NAME"),
	describe("WALK", "glob [snapshot]", streams, "read the matching files", "PATH", "CAS", "VALUE"),
	describe("WATCH", "glob [revision]", streams, "show changes until Ctrl-C"),
	describe("MONITOR", "glob", streams, "show the files, then their changes"),
	describe("WATCHED", "", reads, "how far this connection's watches have got"),
	describe("TXN", "(CHECK path cas | SET path cas value | DEL path cas)...", writes,
		"all or nothing"),
	describe("PING", "", reads, "check that the node can serve a read"),
	describe("REV", "", reads, "the store's revision"),
	describe("SNAP", "", reads, "take a snapshot", "REVISION", "SNAPSHOT"),
	describe("DELSNAP", "snapshot", reads, "release a snapshot"),
	describe("NOOP", "", writes, "one round of consensus"),
	describe("CHECKIN", "name cas", streams, "start or renew a session for 6 s"),
	describe("ESET", "path cas value", writes, "write a file that ends with the session"),
	describe("ELOCK", "path [value]", streams, "wait to create such a file"),

	describe("KSLIST", "", reads, "list the keyspaces", "KEYSPACE"),
	describe("KSREGISTER", "name", writes, "create a keyspace and get a handle"),
	describe("KSGET", "name", reads, "get a keyspace's handle", "HANDLE"),
	describe("KSRELEASE", "h", reads, "release a handle"),
	describe("TLIST", "h", reads, "list the tables", "TABLE"),
	describe("TSIZE", "h table", reads, "estimate a table's bytes"),
	describe("RSIZE", "h table first? last?", reads, "estimate a range's bytes"),
	describe("SPUT", "h table nkeys (key ncolumns (name value time?)...)...", writes,
		"write cells"),
	describe("SGETCC", "h table maxkeys? maxcolumns? RANGE RANGE", reads,
		"read cells: keys, then columns"),
	describe("SGETCD", "h table maxkeys? maxcolumns? RANGE LIST", reads,
		"read cells: keys, then columns"),
	describe("SGETDC", "h table maxkeys? maxcolumns? LIST RANGE", reads,
		"read cells: keys, then columns"),
	describe("SGETDD", "h table maxkeys? maxcolumns? LIST LIST", reads,
		"read cells: keys, then columns"),
	describe("SGETVALC", "h table maxkeys? RANGE column...", reads, "read a row for each key"),
	describe("SGETVALD", "h table maxkeys? LIST column...", reads, "read a row for each key"),
	describe("KGET", "h table key...", reads, "those of the keys that exist", "KEY"),
	describe("KGETRANGE", "h table maxkeys? RANGE", reads, "list keys", "KEY"),
	describe("KEXIST", "h table key...", reads, "1 or 0 for each key", "EXISTS"),
	describe("KCOUNT", "h table key...", reads, "count those that exist"),
	describe("KCOUNTRANGE", "h table RANGE", reads, "count keys"),
	describe("CDEL", "h table key column...", writes, "delete columns"),
	describe("KDEL", "h table key...", writes, "delete keys"),
	describe("KDELRANGE", "h table RANGE", writes, "delete a range of keys"),
	describe("BEGIN", "h [RR|RC]", reads, "start a transaction"),
	describe("COMMIT", "h", writes, "commit it"),
	describe("ABORT", "h", reads, "discard it"),
	describe("LOCK", "h shared name...", reads, "lock until it ends (or: LOCK /path [value])"),
	describe("KWATCH", "h table key...", reads, "fail its commit if a key changes"),
	describe("CWATCH", "h table nkeys (key LIST)...", reads, "the same for columns"),
	describe("PWATCH", "h table prefix...", reads, "the same for prefixes"),
	describe("WCHECK", "h", reads, "fail if a watch has fired; the transaction goes on"),
	describe("TXID", "h", reads, "its id", "ID", "OUTERMOST"),
	describe("LISTEN", "h topic", reads, "subscribe"),
	describe("LISTENP", "h prefix", reads, "subscribe to a prefix"),
	describe("UNLISTEN", "h topic", reads, "unsubscribe"),
	describe("UNLISTENP", "h prefix", reads, "unsubscribe from a prefix"),
	describe("NOTIFY", "h topic", writes, "tell the subscribers"),
	describe("AWAIT", "h", reads, "wait for topics", "TOPIC"),
	describe("LOAD", "h chunk", writes, "store a chunk of a dump; a refusal aborts"),
	describe("STATS", "h", reads, "statistics", "NAME", "VALUE"),
	describe("PROP", "name", reads, "a server property", "VALUE"),

	describe("USE", "[keyspace]", reads, "leave out h from now on; BEGIN then nests"),
	describe("HELP", "[command...]", reads, "show commands"),
	describe("QUIT", "", reads, "leave (or Ctrl-D)"),
}

const shellNotation = `
h is a handle from KSREGISTER, KSGET or BEGIN; after USE, leave it out.
x? may be nil. RANGE is: first? up_to? reverse. LIST is: count name...
A path needs no leading slash, except in LOCK. As a glob it covers all that is below it.
A cas of 0 means missing, and -1 any. Quote a word as 'a b' or as "a\n\xff".
`

// shellAliases are the other names that the kvd commands have too.
var shellAliases = map[string]string{"PUT": "SET", "RM": "DEL", "DELETE": "DEL", "LIST": "LS"}

// findShellCommand takes a name or an alias in upper case. For one that is not listed,
// it returns a command that has only the name.
func findShellCommand(name string) shellCommand {
	name = cmp.Or(shellAliases[name], name)
	for _, command := range shellCommands {
		if command.name == name {
			return command
		}
	}
	return shellCommand{name: name}
}

func (c shellCommand) listed() bool { return c.summary != "" }

func (c shellCommand) takesHandle() bool {
	return c.args == "h" || strings.HasPrefix(c.args, "h ")
}

// explain turns the bare code of an error reply into a message. For a bad request it
// shows the command's form, without the handle if USE supplies that.
func (c shellCommand) explain(code obigclient.Code, usingKeyspace bool) error {
	switch {
	case code != obigclient.CodeBadRequest:
		return fmt.Errorf("%d %w", int(code), code)
	case !c.listed():
		return fmt.Errorf("400 unknown command %q; try HELP", c.name)
	case c.name == "LOCK":
		return errors.New("400 usage: LOCK /path [value], with the slash; " +
			"or LOCK h shared name..., without h after USE")
	case c.takesHandle() && usingKeyspace:
		return fmt.Errorf("400 usage: %s%s", c.name, strings.TrimPrefix(c.args, "h"))
	case c.takesHandle():
		return fmt.Errorf("400 usage: %s %s, where h is a live handle; or USE a keyspace first",
			c.name, c.args)
	}
	return fmt.Errorf("400 usage: %s %s", c.name, c.args)
}

// printShellHelp describes the named commands, or all if none is named.
func printShellHelp(out io.Writer, names []word) error {
	commands := shellCommands
	if len(names) > 0 {
		commands = nil
	}
	for _, name := range names {
		command := findShellCommand(strings.ToUpper(name.text))
		if !command.listed() {
			return fmt.Errorf("unknown command %q; try HELP", name.text)
		}
		commands = append(commands, command)
	}
	const column = 32 // where the summaries start; a longer form gets a line of its own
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
