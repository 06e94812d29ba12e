package integration

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"kvd/integration/internal/talk"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/obig"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/obdump"
)

// accessLevel is the rights that a client has, or the least that a command needs.
type accessLevel int

const (
	nobody accessLevel = iota
	reader
	writer
)

// accessRow is a valid request and who may make it. The table is written out by
// hand, and not derived from the server's, so that it can disagree with that.
type accessRow struct {
	verb  string
	needs accessLevel
	// request is given the handle of an existing keyspace, if the protocol has those.
	request func(handle int64) talk.Request
	// refusal is the error that even a permitted client gets, or "" if it succeeds.
	refusal string
}

func (r accessRow) refusedWith(text string) accessRow {
	r.refusal = text
	return r
}

// allowedResult reports whether err is what a permitted client should get.
func (r accessRow) allowedResult(err error) bool {
	if r.refusal == "" {
		return err == nil
	}
	return strings.Contains(fmt.Sprint(err), r.refusal)
}

func accessTable(p *talk.Protocol) []accessRow {
	file := func(verb string, needs accessLevel, path string, cas int64) accessRow {
		return accessRow{verb: verb, needs: needs, request: func(int64) talk.Request {
			return talk.Request{Verb: verb, Path: path, Cas: cas, Value: "x"}
		}}
	}
	own := "/over/" + p.Name
	common := []accessRow{
		file("GET", reader, "/ping", 0),
		file("STAT", reader, "/ping", 0),
		file("WALK", reader, "/ping", 0),
		file("GETDIR", reader, "/", 0),
		file("SET", writer, own+"/set", doozertest.Clobber),
		file("DEL", writer, own+"/del", doozertest.Clobber),
	}
	streams := func(noSession string) []accessRow {
		return []accessRow{
			file("WATCH", reader, "/ping", 1),
			file("MONITOR", reader, "/ping", 0),
			file("SNAP", reader, "", 0),
			file("DELSNAP", reader, "", 0),
			file("NOOP", writer, "", 0),
			file("CHECKIN", writer, p.Name, 0),
			file("LOCK", writer, own+"/lock", 0),
			file("ESET", writer, own+"/eset", 0).refusedWith(noSession),
			file("ELOCK", writer, own+"/elock", 0).refusedWith(noSession),
		}
	}
	fileCommands := slices.Concat(common, streams("412"), []accessRow{
		file("REV", reader, "", 0),
		file("CANCEL", reader, "", 0),
		file("WATCHED", reader, "", 0),
		file("TXN", writer, own+"/txn", doozertest.Clobber),
	})
	switch p {
	case talk.Doozer:
		return slices.Concat(common, streams("no live session"), []accessRow{
			file("SYNCPATH", reader, "/ping", 0), file("CANCEL", nobody, "", 0),
		})
	case talk.Doozer08:
		return append(common,
			file("WAIT", reader, "/ping", 1), file("NOP", writer, "", 0),
			file("REV", nobody, "", 0), file("SELF", nobody, "", 0)) // as in doozerd
	case talk.Text:
		return append(fileCommands, textAccess...)
	case talk.Binary:
		return binaryAccess()
	}
	return fileCommands
}

// textRow takes a request's words. H is the handle, and - an empty word.
func textRow(needs accessLevel, line string) accessRow {
	verb, _, _ := strings.Cut(line, " ")
	return accessRow{verb: verb, needs: needs, request: func(handle int64) talk.Request {
		words := strings.Split(strings.NewReplacer(" H", fmt.Sprint(" ", handle), " -", " ").Replace(line), " ")
		return talk.Request{Verb: verb, Words: words[1:]}
	}}
}

var textAccess = []accessRow{
	textRow(reader, "KSREGISTER existing"),
	textRow(writer, "KSREGISTER new"),
	textRow(reader, "KSGET existing"),
	textRow(reader, "KSLIST"),
	textRow(reader, "KSRELEASE H"),
	textRow(reader, "TLIST H"),
	textRow(reader, "TSIZE H t"),
	textRow(reader, "RSIZE H t a z"),
	textRow(reader, "BEGIN H RR"),
	textRow(reader, "COMMIT H"),
	textRow(reader, "ABORT H"),
	textRow(reader, "TXID H"),
	textRow(writer, "LOCK H 1 name"),
	textRow(reader, "KWATCH H t k"),
	textRow(reader, "PWATCH H t k"),
	textRow(reader, "CWATCH H t 1 k 1 c"),
	textRow(reader, "WCHECK H"),
	textRow(reader, "KEXIST H t k"),
	textRow(reader, "KGET H t k"),
	textRow(reader, "KGETRANGE H t 9 a z 0"),
	textRow(reader, "KCOUNT H t k"),
	textRow(reader, "KCOUNTRANGE H t a z 0"),
	textRow(reader, "SGETCC H t 9 9 a z 0 a z 0"),
	textRow(reader, "SGETCD H t 9 9 a z 0 1 c"),
	textRow(reader, "SGETDC H t 9 9 1 k a z 0"),
	textRow(reader, "SGETDD H t 9 9 1 k 1 c"),
	textRow(reader, "SGETVALC H t 9 a z 0 c"),
	textRow(reader, "SGETVALD H t 9 1 k c"),
	textRow(writer, "SPUT H t 1 k 1 c v -"),
	textRow(writer, "CDEL H t k c"),
	textRow(writer, "KDEL H t k"),
	textRow(writer, "KDELRANGE H t a z 0"),
	textRow(reader, "LISTEN H topic"),
	textRow(reader, "UNLISTEN H topic"),
	textRow(reader, "LISTENP H topic"),
	textRow(reader, "UNLISTENP H topic"),
	textRow(writer, "NOTIFY H topic"),
	textRow(reader, "AWAIT 999").refusedWith("400"), // on a real handle it would wait
	textRow(reader, "PROP kvd.revision"),
	textRow(reader, "STATS H"),
	textRow(reader, "DUMP H -"),
	textRow(writer, "LOAD H "+string(obdump.NewChunk())),
}

func extprotString(s string) []byte {
	return append(binary.AppendUvarint([]byte{3}, uint64(len(s))), s...)
}

// binaryRow takes a request's encoded fields. A nil one is the handle.
func binaryRow(needs accessLevel, verb string, fields ...[]byte) accessRow {
	return accessRow{verb: verb, needs: needs, request: func(handle int64) talk.Request {
		requests := obig.BinaryRequests()
		fields := slices.Clone(fields)
		tag := requests[slices.IndexFunc(requests, func(c obig.Command) bool { return c.Name == verb })].Tag
		if fields[0] == nil {
			fields[0] = extprot.Int(handle)
		}
		return talk.Request{Extprot: extprot.Tuple(tag, fields...)}
	}}
}

func binaryAccess() []accessRow {
	var (
		h     []byte
		none  = []byte{0x0a}
		no    = []byte{2, 0}
		s     = extprotString("s")
		list  = extprot.List(s)
		keys  = extprot.Tuple(1, list)
		cells = extprot.List(extprot.Tuple(0, s, extprot.List(extprot.Tuple(0, s, s, none))))
	)
	return []accessRow{
		binaryRow(reader, "Register_keyspace", extprotString("existing")),
		binaryRow(writer, "Register_keyspace", extprotString("newer")),
		binaryRow(reader, "Get_keyspace", s),
		binaryRow(reader, "List_keyspaces", s),
		binaryRow(reader, "List_tables", h),
		binaryRow(reader, "Table_size_on_disk", h, s),
		binaryRow(reader, "Key_range_size_on_disk", h, s, extprot.Tuple(0, none, none, no)),
		binaryRow(reader, "Begin", h),
		binaryRow(reader, "Commit", h),
		binaryRow(reader, "Abort", h),
		binaryRow(writer, "Lock", h, list, no),
		binaryRow(reader, "Exist_keys", h, s, list),
		binaryRow(reader, "Get_keys", h, s, none, keys),
		binaryRow(reader, "Count_keys", h, s, keys),
		binaryRow(reader, "Get_slice", h, s, none, none, no, keys, none, none),
		binaryRow(reader, "Get_slice_values", h, s, none, keys, list),
		binaryRow(reader, "Get_slice_values_timestamps", h, s, none, keys, list),
		binaryRow(reader, "Get_columns", h, s, none, no, s, none),
		binaryRow(reader, "Get_column_values", h, s, s, list),
		binaryRow(reader, "Get_column", h, s, s, s),
		binaryRow(writer, "Put_columns", h, s, cells),
		binaryRow(writer, "Delete_columns", h, s, s, list),
		binaryRow(writer, "Delete_key", h, s, s),
		binaryRow(reader, "Dump", h),
		binaryRow(writer, "Load", h, extprotString(string(obdump.NewChunk()))),
		binaryRow(reader, "Stats", h),
		binaryRow(reader, "Listen", h, s),
		binaryRow(reader, "Unlisten", h, s),
		binaryRow(writer, "Notify", h, s),
		binaryRow(reader, "Await", extprot.Int(999)).refusedWith("-2"),
		binaryRow(reader, "Release_keyspace", h),
		binaryRow(reader, "Get_property", s),
		binaryRow(reader, "Watch_keys", h, s, list),
		binaryRow(reader, "Watch_columns", h, s, extprot.List(extprot.Tuple(0, s, list))),
		binaryRow(writer, "Delete_keys", h, s, keys),
		binaryRow(reader, "Watch_prefixes", h, s, list),
		binaryRow(reader, "Get_transaction_id", h),
		binaryRow(reader, "Listen_prefix", h, s),
		binaryRow(reader, "Unlisten_prefix", h, s),
		binaryRow(writer, "Compact_keyspace", h),
		binaryRow(writer, "Compact_table", h, s, none, none),
		binaryRow(reader, "List_transactions", h),
		binaryRow(reader, "Changed_tables", h, extprot.Long(1)),
	}
}

// httpAccess has a row for each route. status is what a permitted client gets.
var httpAccess = map[string]struct {
	needs  accessLevel
	url    string
	status int
}{
	"GET /healthz":             {nobody, "/healthz", 200},
	"GET /readyz":              {nobody, "/readyz", 200},
	"GET /metrics":             {reader, "/metrics", 200},
	"GET /v1/status":           {reader, "/v1/status", 200},
	"GET /v1/cluster":          {reader, "/v1/cluster", 200},
	"POST /v1/hashes":          {reader, "/v1/hashes", 200},
	"DELETE /v1/members/{id}":  {writer, "/v1/members/stranger", 404},
	"POST /v1/leader":          {writer, "/v1/leader?to=stranger", 404},
	"POST /v1/backup":          {writer, "/v1/backup", 200},
	"GET /{$}":                 {reader, "/", 200},
	"GET /ui/{asset}":          {reader, "/ui/app.js", 200},
	"GET /ui/data/changed":     {reader, "/ui/data/changed", 200},
	"GET /ui/data/dir":         {reader, "/ui/data/dir?path=/", 200},
	"GET /ui/data/file":        {reader, "/ui/data/file?path=/ping", 200},
	"GET /ui/data/sessions":    {reader, "/ui/data/sessions", 200},
	"GET /ui/data/locks":       {reader, "/ui/data/locks", 200},
	"GET /ui/data/names":       {reader, "/ui/data/names", 200},
	"GET /ui/data/cells":       {reader, "/ui/data/cells?keyspace=existing&table=t", 200},
	"GET /debug/pprof/":        {writer, "/debug/pprof/", 200},
	"GET /debug/pprof/profile": {writer, "/debug/pprof/profile?seconds=1", 200},
	"GET /debug/pprof/trace":   {writer, "/debug/pprof/trace?seconds=0.01", 200},
}
