package obig

import (
	"bytes"
	"slices"

	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
	"kvd/store/table"
)

// textCommand is a table command of the text framing.
type textCommand struct {
	name  string
	op    *operation
	parse func(a *args, r *request) // what follows the handle, if the operation has one
	rows  *layout
}

var textCommands = []textCommand{
	{"KSREGISTER", opRegister, (*args).name, nil},
	{"KSGET", opFind, (*args).name, nil},
	{"KSLIST", opListKeyspaces, nil, textKeys},
	{"KSRELEASE", opRelease, nil, nil},
	{"TLIST", opListTables, nil, textKeys},
	{"TSIZE", opSize, func(a *args, r *request) { a.table(r); r.Keys.ByRange = true }, textSize},
	{"RSIZE", opSize, func(a *args, r *request) {
		a.table(r)
		r.Keys = txn.Keys{ByRange: true, Range: txn.Range{First: a.optional(), UpTo: a.optional()}}
	}, textSize},

	{"BEGIN", opBegin, (*args).level, nil},
	{"COMMIT", opCommit, nil, nil},
	{"ABORT", opAbort, nil, nil},
	{"TXID", opIdentity, nil, nil},
	{"LOCK", opLock, func(a *args, r *request) { r.shared, r.names = a.bool(), a.rest() }, nil},
	{"KWATCH", opWatchKeys, (*args).tableAndKeys, nil},
	{"PWATCH", opWatchPrefixes, (*args).tableAndKeys, nil},
	{"CWATCH", opWatchCells, (*args).watchedCells, nil},

	{"KEXIST", opExists, (*args).tableAndKeys, textExists},
	{"KGET", opKeys, func(a *args, r *request) {
		if a.table(r); len(a.left) > 0 && a.left[0] == nil {
			a.optional() // the original server's place for a limit
		}
		r.Keys.List = a.rest()
	}, textKeys},
	{"KGETRANGE", opKeys, func(a *args, r *request) { a.table(r); r.MaxKeys = a.limit(); a.keyRange(r) }, textKeys},
	{"KCOUNT", opKeys, (*args).tableAndKeys, textCount},
	{"KCOUNTRANGE", opKeys, (*args).tableAndRange, textCount},
	{"SGETCC", opSlice, parseSlice((*args).keyRange, (*args).columnRange), textSlice},
	{"SGETCD", opSlice, parseSlice((*args).keyRange, (*args).columnList), textSlice},
	{"SGETDC", opSlice, parseSlice((*args).keyList, (*args).columnRange), textSlice},
	{"SGETDD", opSlice, parseSlice((*args).keyList, (*args).columnList), textSlice},
	{"SGETVALC", opValues, parseValues((*args).keyRange), textValues},
	{"SGETVALD", opValues, parseValues((*args).keyList), textValues},

	{"SPUT", opWrite, (*args).puts, nil},
	{"CDEL", opWrite, func(a *args, r *request) { a.table(r); r.deleteColumns(a.bytes(), a.rest()) }, nil},
	{"KDEL", opDeleteKeys, (*args).tableAndKeys, nil},
	{"KDELRANGE", opDeleteKeys, (*args).tableAndRange, nil},

	{"LISTEN", opListen, (*args).name, nil},
	{"UNLISTEN", opUnlisten, (*args).name, nil},
	{"LISTENP", opListenPrefix, (*args).name, nil},
	{"UNLISTENP", opUnlistenPrefix, (*args).name, nil},
	{"NOTIFY", opNotify, (*args).name, nil},
	{"AWAIT", opAwait, nil, nil},

	{"PROP", opProperty, (*args).name, nil},
	{"STATS", opStats, nil, nil},
	{"DUMP", opDump, func(a *args, r *request) {
		if r.name = a.optional(); len(r.name) == 0 {
			r.name = nil
		}
		if len(a.left) > 0 {
			r.names = a.rest()
		}
	}, nil},
	{"LOAD", opLoad, (*args).name, nil},
}

var textCommandsByName = func() map[string]*textCommand {
	byName := map[string]*textCommand{}
	for i := range textCommands {
		byName[textCommands[i].name] = &textCommands[i]
	}
	return byName
}()

// lookupText finds the table command for a request's elements, in any letter case.
func lookupText(elements [][]byte) *textCommand {
	var buf [16]byte
	if len(elements) == 0 || len(elements[0]) > len(buf) {
		return nil
	}
	name := append(buf[:0], elements[0]...)
	for i, c := range name {
		if 'a' <= c && c <= 'z' {
			name[i] -= 'a' - 'A'
		}
	}
	switch {
	case string(name) == "LOCK" && len(elements) > 1 && bytes.HasPrefix(elements[1], []byte("/")):
		return nil // the file command
	case string(name) == "CWATCH" && len(elements) > 3 && !isNumber(elements[3]):
		return textCommandsByName["KWATCH"] // as obigstore's manual spells it in an example
	}
	return textCommandsByName[string(name)]
}

// omitsHandle recognises the short forms that obigstore's manual shows.
func (cmd *textCommand) omitsHandle(arguments [][]byte) bool {
	switch cmd.name {
	case "KGETRANGE":
		return len(arguments) == 5
	case "KCOUNTRANGE":
		return len(arguments) == 4
	case "KGET", "KCOUNT":
		return len(arguments) > 0 && !isNumber(arguments[0])
	}
	return false
}

// decode fills r from the elements after the name. newest is the handle that a
// short form stands for.
func (cmd *textCommand) decode(a *args, r *request, newest txn.ID) error {
	if cmd.omitsHandle(a.left) {
		r.handle = int64(newest)
	} else if cmd.op.handle != noHandle {
		r.handle = a.number()
	}
	if cmd.parse != nil {
		cmd.parse(a, r)
	}
	if a.bad || len(a.left) > 0 {
		return errBadRequest
	}
	return nil
}

func isNumber(element []byte) bool {
	_, ok := textframe.ParseInt(element)
	return ok
}

// args is the unread arguments of a command. A wrong or missing one sets bad.
type args struct {
	left [][]byte
	bad  bool
}

func (a *args) optional() []byte {
	if len(a.left) == 0 {
		a.bad = true
		return nil
	}
	element := a.left[0]
	a.left = a.left[1:]
	return element
}

func (a *args) bytes() []byte {
	element := a.optional()
	a.bad = a.bad || element == nil
	return element
}

func (a *args) number() int64 {
	n, ok := textframe.ParseInt(a.bytes())
	a.bad = a.bad || !ok
	return n
}

func (a *args) optionalNumber() (n int64, given bool) {
	if len(a.left) > 0 && len(a.left[0]) == 0 {
		a.optional()
		return 0, false
	}
	return a.number(), true
}

func (a *args) limit() int64 {
	if n, given := a.optionalNumber(); given {
		return n
	}
	return txn.Unlimited
}

func (a *args) bool() bool {
	switch string(a.bytes()) {
	case "", "0", "false", "FALSE":
		return false
	}
	return true
}

// count reads how many groups follow, each of at least the given width.
func (a *args) count(width int) int {
	n := a.number()
	if a.bad || n < 0 || n > int64(len(a.left)/width) {
		a.bad = true
		return 0
	}
	return int(n)
}

func (a *args) take(n int) [][]byte {
	list := slices.Clone(a.left[:n])
	a.left = a.left[n:]
	a.bad = a.bad || slices.ContainsFunc(list, func(e []byte) bool { return e == nil })
	return list
}

func (a *args) list() [][]byte { return a.take(a.count(1)) }
func (a *args) rest() [][]byte { return a.take(len(a.left)) }

func (a *args) bounds() txn.Range {
	return txn.Range{First: a.optional(), UpTo: a.optional(), Reverse: a.bool()}
}

func (a *args) name(r *request)          { r.name = a.bytes() }
func (a *args) table(r *request)         { r.Table = string(a.bytes()) }
func (a *args) keyList(r *request)       { r.Keys.List = a.list() }
func (a *args) keyRange(r *request)      { r.Keys = txn.Keys{ByRange: true, Range: a.bounds()} }
func (a *args) columnList(r *request)    { r.Columns.Names = a.list() }
func (a *args) tableAndKeys(r *request)  { a.table(r); r.Keys.List = a.rest() }
func (a *args) tableAndRange(r *request) { a.table(r); a.keyRange(r) }

func (a *args) columnRange(r *request) {
	bounds := a.bounds()
	r.Columns = txn.Columns{Ranges: []txn.Range{bounds}, Descending: bounds.Reverse}
}

func (a *args) level(r *request) {
	if len(a.left) == 0 {
		return
	}
	switch string(a.optional()) {
	case "RR":
		r.repeatable = true
	case "RC", "":
	default:
		a.bad = true
	}
}

func (a *args) watchedCells(r *request) {
	a.table(r)
	for range a.count(2) {
		r.addCells(a.bytes(), a.list())
	}
}

func (a *args) puts(r *request) {
	a.table(r)
	keys := a.count(2)
	r.writes = make([]table.Write, 0, (len(a.left)-2*keys)/3)
	for range keys {
		key := a.bytes()
		for range a.count(3) {
			column, value := a.bytes(), a.bytes()
			timestamp, stamped := a.optionalNumber()
			r.put(key, column, value, timestamp, stamped)
		}
	}
}

func parseSlice(keys, columns func(*args, *request)) func(*args, *request) {
	return func(a *args, r *request) {
		a.table(r)
		r.MaxKeys, r.MaxColumns = a.limit(), a.limit()
		keys(a, r)
		columns(a, r)
	}
}

func parseValues(keys func(*args, *request)) func(*args, *request) {
	return func(a *args, r *request) {
		a.table(r)
		r.MaxKeys = a.limit()
		keys(a, r)
		r.Columns.Names = a.rest()
	}
}
