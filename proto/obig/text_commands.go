package obig

import (
	"bytes"

	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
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
	{"TSIZE", opSize, func(a *args, r *request) {
		a.table(r)
		r.Keys.ByRange = true
	}, textSize},
	{"RSIZE", opSize, func(a *args, r *request) {
		a.table(r)
		r.Keys = txn.Keys{ByRange: true, Range: txn.Range{First: a.optional(), UpTo: a.optional()}}
	}, textSize},

	{"BEGIN", opBegin, (*args).level, nil},
	{"COMMIT", opCommit, nil, nil},
	{"ABORT", opAbort, nil, nil},
	{"TXID", opIdentity, nil, nil},
	{"LOCK", opLock, func(a *args, r *request) {
		r.shared = a.bool()
		r.names = a.rest()
	}, nil},
	{"KWATCH", opWatchKeys, (*args).tableAndKeys, nil},
	{"PWATCH", opWatchPrefixes, (*args).tableAndKeys, nil},
	{"CWATCH", opWatchCells, (*args).watchedCells, nil},
	{"WCHECK", opCheckWatches, nil, nil},

	{"KEXIST", opExists, (*args).tableAndKeys, textExists},
	{"KGET", opKeys, func(a *args, r *request) {
		a.table(r)
		if len(a.left) > 0 && a.left[0] == nil {
			a.optional() // the original server's place for a limit
		}
		r.Keys.List = a.rest()
	}, textKeys},
	{"KGETRANGE", opKeys, func(a *args, r *request) {
		a.table(r)
		r.MaxKeys = a.limit()
		a.keyRange(r)
	}, textKeys},
	{"KCOUNT", opKeys, (*args).tableAndKeys, textCount},
	{"KCOUNTRANGE", opKeys, (*args).tableAndRange, textCount},
	{"SGETCC", opSlice, parseSlice((*args).keyRange, (*args).columnRange), textSlice},
	{"SGETCD", opSlice, parseSlice((*args).keyRange, (*args).columnList), textSlice},
	{"SGETDC", opSlice, parseSlice((*args).keyList, (*args).columnRange), textSlice},
	{"SGETDD", opSlice, parseSlice((*args).keyList, (*args).columnList), textSlice},
	{"SGETVALC", opValues, parseValues((*args).keyRange), textValues},
	{"SGETVALD", opValues, parseValues((*args).keyList), textValues},

	{"SPUT", opWrite, (*args).puts, nil},
	{"CDEL", opWrite, func(a *args, r *request) {
		a.table(r)
		r.deleteColumns(a.bytes(), a.rest())
	}, nil},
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
		r.name = a.optional()
		if len(r.name) == 0 {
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
