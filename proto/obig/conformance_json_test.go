package obig

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/obig/txn"
	"kvd/store/table"
)

// This file turns the captures' descriptions of frames into this package's
// types, without the decoder's help.

// listed is a JSON value that describes part of a frame.
type listed struct {
	value any
	frame []byte
}

func parseListed(text json.RawMessage, f capturedFrame) listed {
	l := listed{frame: f.bytes()}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&l.value); err != nil {
		panic(err)
	}
	return l
}

func (l listed) absent() bool { return l.value == nil }
func (l listed) bool() bool   { return l.value.(bool) }

func (l listed) int() int64     { return testutil.Value(l.value.(json.Number).Int64()) }
func (l listed) float() float64 { return testutil.Value(l.value.(json.Number).Float64()) }

func (l listed) get(name string) listed {
	object, _ := l.value.(map[string]any)
	return listed{object[name], l.frame}
}

func (l listed) items() (items []listed) {
	list, _ := l.value.([]any)
	for _, v := range list {
		items = append(items, listed{v, l.frame})
	}
	return items
}

// bytes finds a value that is given by its digest in the frame.
func (l listed) bytes() []byte {
	if text, plain := l.value.(string); plain {
		return []byte(text)
	} else if l.absent() {
		return nil
	} else if digits := l.get("hex"); !digits.absent() {
		return testutil.Value(hex.DecodeString(digits.value.(string)))
	}
	for rest, size := l.frame, l.get("length").int(); ; rest = rest[1:] {
		if sum := sha256.Sum256(rest[:size]); hex.EncodeToString(sum[:]) == l.get("sha256").value {
			return rest[:size]
		}
	}
}

func (l listed) strings() [][]byte {
	list := [][]byte{}
	for _, item := range l.items() {
		list = append(list, item.bytes())
	}
	return list
}

func (l listed) limit() int64 {
	if l.absent() {
		return txn.Unlimited
	}
	return l.int()
}

func (l listed) bounds() txn.Range {
	return txn.Range{First: l.get("first").bytes(), UpTo: l.get("up_to").bytes(), Reverse: l.get("reverse").bool()}
}

func listedRequest(f capturedFrame) request {
	r, all := newRequest(), parseListed(f.Fields, f)
	r.Table = string(all.get("table").bytes())
	r.Keys.ByRange = f.Request == "Table_size_on_disk"
	for name := range all.value.(map[string]any) {
		switch field := all.get(name); name {
		case "table":
		case "handle":
			r.handle = field.int()
		case "name", "prefix", "topic", "chunk", "cursor":
			r.name = field.bytes()
		case "names", "tables":
			if !field.absent() {
				r.names = field.strings()
			}
		case "level":
			r.repeatable = field.value == "repeatable read"
		case "sync":
			r.sync = slices.Index([]any{"synchronous", "asynchronous", "default"}, field.value)
		case "shared":
			r.shared = field.bool()
		case "timestamps":
			r.timestamps = field.bool()
		case "format":
			if !field.absent() {
				r.format = field.int()
			}
		case "transaction_id":
			r.number = field.int()
		case "max_keys":
			r.MaxKeys = field.limit()
		case "max_columns":
			r.MaxColumns = field.limit()
		case "from_key":
			r.Keys.Range.First = field.bytes()
		case "to_key":
			r.Keys.Range.UpTo = field.bytes()
		case "range":
			r.Keys = txn.Keys{ByRange: true, Range: field.bounds()}
		case "keys", "prefixes":
			r.Keys = field.keys()
		case "key":
			if f.Request != "Delete_columns" {
				r.Keys.List = [][]byte{field.bytes()}
			}
		case "column":
			r.Columns.Names = [][]byte{field.bytes()}
		case "columns":
			if f.Request == "Delete_columns" {
				r.deleteColumns(all.get("key").bytes(), field.strings())
			} else {
				r.Columns = field.columns()
			}
		case "predicate":
			r.Where = field.predicate()
		case "rows":
			field.addRows(&r, f.Request == "Put_columns")
		default:
			panic("unknown field " + name)
		}
	}
	return r
}

func (l listed) keys() txn.Keys {
	if bounds := l.get("range"); !bounds.absent() {
		return txn.Keys{ByRange: true, Range: bounds.bounds()}
	} else if list := l.get("list"); !list.absent() {
		l = list
	}
	return txn.Keys{List: l.strings()}
}

func (l listed) columns() (c txn.Columns) {
	if _, plain := l.value.([]any); plain {
		return txn.Columns{Names: l.strings()}
	}
	parts := l.get("union").items()
	for _, part := range parts {
		c.Names = append(c.Names, part.get("list").strings()...)
		if bounds := part.get("range"); !bounds.absent() {
			c.Ranges = append(c.Ranges, bounds.bounds())
		}
	}
	c.All, c.Descending = l.value == "all", len(parts) == 1 && len(c.Ranges) == 1 && c.Ranges[0].Reverse
	return c
}

func (l listed) predicate() *txn.Predicate {
	if l.absent() {
		return nil
	}
	p := &txn.Predicate{}
	for _, and := range l.get("any_of").items() {
		var all []txn.Test
		for _, item := range and.get("all_of").items() {
			test := item.get("test")
			bound := func(open, closed, end string) txn.Bound {
				if between := test.get("between"); !between.absent() {
					return txn.Bound{Value: between.get(end).bytes(), Included: between.get(end + "_included").bool()}
				}
				for _, operator := range []string{"=", closed} {
					if operand := test.get(operator); !operand.absent() {
						return txn.Bound{Value: operand.bytes(), Included: true}
					}
				}
				return txn.Bound{Value: test.get(open).bytes()}
			}
			all = append(all, txn.Test{Column: item.get("column").bytes(), Low: bound(">", ">=", "low"), High: bound("<", "<=", "high")})
		}
		p.AnyOf = append(p.AnyOf, all)
	}
	return p
}

func (l listed) addRows(r *request, puts bool) {
	for _, row := range l.items() {
		key, columns := row.get("key").bytes(), row.get("columns")
		if !puts {
			r.addCells(key, columns.strings())
			continue
		}
		for _, column := range columns.items() {
			c := column.cell()
			r.put(key, c.Column, c.Value, c.Timestamp, !c.Unstamped)
		}
	}
}

// cell takes an absent value, a bare one, or an object.
func (l listed) cell() txn.Cell {
	if l.get("value").absent() {
		return txn.Cell{Cell: table.Cell{Value: l.bytes()}, Missing: l.absent()}
	}
	c := txn.Cell{Cell: table.Cell{Column: l.get("name").bytes(), Value: l.get("value").bytes()}}
	c.Unstamped = l.get("timestamp").absent()
	if !c.Unstamped {
		c.Timestamp = l.get("timestamp").int()
	}
	return c
}

var errorOfStatus = map[int]error{
	-1: errBadRequest, -2: txn.ErrHandle, -3: errSerialization, -5: kverr.ErrDeadlock, -6: kverr.ErrConflict, -7: kverr.ErrDenied,
}

// listedResponse gives the described result to the encoder.
func listedResponse(asked, f capturedFrame) []byte {
	if f.Status != statusOK {
		return binaryFraming{}.appendFailure(nil, errorOfStatus[f.Status])
	} else if f.Result == nil {
		return binaryFraming{}.appendResult(nil, nil)
	}
	r, decoder, result := newRequest(), binaryDecoder{}, parseListed(f.Result, f)
	kind := testutil.Value(decoder.decode(testutil.Value(asked.payload()), &r))
	if kind.rows == nil {
		return binaryFraming{}.appendResult(nil, result.result(kind.name))
	}
	rows := newCollector(kind.rows, inlineReply)
	defer rows.free()
	if r.timestamps {
		rows.layout = kind.rows.withTimestamps
	}
	result.feed(kind.name, rows)
	return append(rows.appendHead(nil), rows.body...)
}

func (l listed) feed(kind string, rows *collector) {
	row := func(key []byte, cells ...listed) {
		rows.BeginRow(key)
		for _, c := range cells {
			rows.Cell(c.cell())
		}
		rows.EndRow()
	}
	switch kind {
	case "Table_size_on_disk", "Key_range_size_on_disk":
		rows.data = int(l.int())
	case "Count_keys":
		rows.rows = int(l.int())
	case "Exist_keys":
		for _, exists := range l.items() {
			row(nil, map[bool][]listed{true: {{value: "any"}}}[exists.bool()]...)
		}
	case "Get_column":
		row(nil, l)
	case "Get_column_values":
		row(nil, l.items()...)
	case "Get_columns":
		if !l.absent() {
			row(nil, l.get("columns").items()...)
		}
	default:
		for _, key := range l.strings() {
			row(key)
		}
		for _, r := range l.get("rows").items() {
			row(r.get("key").bytes(), append(r.get("columns").items(), r.get("values").items()...)...)
		}
	}
}

func (l listed) result(kind string) any {
	switch kind {
	case "Register_keyspace", "Begin":
		return txn.ID(l.int())
	case "Get_keyspace":
		if l.absent() {
			return foundHandle(0)
		}
		return foundHandle(l.int())
	case "Get_transaction_id":
		if l.absent() {
			return txn.Identity{}
		}
		return txn.Identity{Own: l.get("id").int(), Outermost: l.get("outermost").int()}
	case "Get_property":
		return property{l.bytes()}
	case "Dump":
		return dumped{l.get("chunk").bytes(), l.get("cursor").bytes()}
	case "Load":
		return loaded{knownFormat: l.int() == 0}
	case "Stats":
		return l.stats()
	case "List_transactions":
		var open []txn.Info
		for _, t := range l.items() {
			began := time.UnixMicro(int64(t.get("started_at").float()*1e6 + 0.5))
			open = append(open, txn.Info{ID: t.get("id").int(), Began: began, Wanted: t.get("wanted").locks(), Held: t.get("held").locks()})
		}
		return open
	}
	var names []string
	for _, name := range l.strings() {
		names = append(names, string(name))
	}
	return names
}

func (l listed) locks() (locks []txn.Lock) {
	for _, lock := range l.items() {
		locks = append(locks, txn.Lock{Name: string(lock.get("name").bytes()), Exclusive: lock.get("exclusive").bool()})
	}
	return locks
}

func (l listed) stats() txn.Stats {
	s := txn.Stats{Uptime: l.get("uptime").float()}
	for i, name := range txn.CounterNames {
		s.Totals[i] = l.get(name).int()
	}
	for _, average := range l.get("averages").items() {
		w := txn.Window{Seconds: average.get("window").int()}
		for i, name := range txn.CounterNames {
			w.Rates[i] = average.get("rates").get(name).float()
		}
		s.Windows = append(s.Windows, w)
	}
	return s
}
