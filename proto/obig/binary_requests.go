package obig

import (
	"encoding/binary"
	"errors"
	"slices"

	"kvd/internal/limits"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/txn"
)

// extprotFormat opens every request payload.
const extprotFormat = 1

// binaryRequest is a request of the binary framing.
type binaryRequest struct {
	name   string
	op     *operation
	decode func(f *fields, r *request) // what follows the handle, if the operation has one
	rows   *layout
}

// binaryRequests is indexed by tag. Tags 29 to 32 copy LevelDB's files, and stay unknown.
var binaryRequests = [...]binaryRequest{
	0: {"Register_keyspace", opRegister, (*fields).name, nil},
	1: {"Get_keyspace", opFind, (*fields).name, nil},
	2: {"List_keyspaces", opListKeyspaces, (*fields).name, binaryKeys},
	3: {"List_tables", opListTables, nil, binaryKeys},
	4: {"Table_size_on_disk", opSize, func(f *fields, r *request) {
		f.table(r)
		r.Keys.ByRange = true
	}, binarySize},
	5: {"Key_range_size_on_disk", opSize, func(f *fields, r *request) {
		f.table(r)
		r.Keys = txn.Keys{ByRange: true, Range: f.bounds()}
	}, binarySize},
	6: {"Begin", opBegin, func(f *fields, r *request) {
		r.repeatable = f.Constant(2) == 0
		r.sync = f.Constant(3)
	}, nil},
	7: {"Commit", opCommit, nil, nil},
	8: {"Abort", opAbort, nil, nil},
	9: {"Lock", opLock, func(f *fields, r *request) {
		r.names = f.strings()
		r.shared = f.Bool()
	}, nil},
	10: {"Exist_keys", opExists, (*fields).tableAndList, binaryExists},
	11: {"Get_keys", opKeys, (*fields).tableLimitAndKeys, binaryKeys},
	12: {"Count_keys", opKeys, (*fields).tableAndKeys, binaryCount},
	13: {"Get_slice", opSlice, func(f *fields, r *request) {
		f.table(r)
		r.MaxKeys = f.limit()
		r.MaxColumns = f.limit()
		r.timestamps = f.Bool()
		r.Keys = f.keys()
		r.Where = f.predicate()
		r.Columns = f.columns()
	}, binarySlice},
	14: {"Get_slice_values", opValues, (*fields).values, binaryValues},
	15: {"Get_slice_values_timestamps", opValues, (*fields).values, binaryStampedValues},
	16: {"Get_columns", opSlice, func(f *fields, r *request) {
		f.table(r)
		r.MaxColumns = f.limit()
		r.timestamps = f.Bool()
		r.Keys.List = f.one()
		r.Columns = f.columns()
	}, binaryColumns},
	17: {"Get_column_values", opValues, func(f *fields, r *request) {
		f.tableAndKey(r)
		r.Columns.Names = f.strings()
	}, binaryColumnValues},
	18: {"Get_column", opValues, func(f *fields, r *request) {
		f.tableAndKey(r)
		r.Columns.Names = f.one()
	}, binaryColumn},
	19: {"Put_columns", opWrite, (*fields).puts, nil},
	20: {"Delete_columns", opWrite, func(f *fields, r *request) {
		f.table(r)
		r.deleteColumns(f.Bytes(), f.strings())
	}, nil},
	21: {"Delete_key", opDeleteKeys, (*fields).tableAndKey, nil},
	22: {"Dump", opDump, func(f *fields, r *request) {
		tables, present := f.option()
		if present {
			r.names = tables.strings()
		}
		r.name = f.optionalBytes()
		format, present := f.Option()
		if present {
			r.format = format.Int()
		}
	}, nil},
	23: {"Load", opLoad, (*fields).name, nil},
	24: {"Stats", opStats, nil, nil},
	25: {"Listen", opListen, (*fields).name, nil},
	26: {"Unlisten", opUnlisten, (*fields).name, nil},
	27: {"Notify", opNotify, (*fields).name, nil},
	28: {"Await", opAwait, nil, nil},
	33: {"Release_keyspace", opRelease, nil, nil},
	34: {"Get_property", opProperty, (*fields).name, nil},
	35: {"Watch_keys", opWatchKeys, (*fields).tableAndList, nil},
	36: {"Watch_columns", opWatchCells, func(f *fields, r *request) {
		f.table(r)
		for rows := f.List(); rows.Len() > 0; {
			row := fields{rows.Tuple()}
			r.addCells(row.Bytes(), row.strings())
		}
	}, nil},
	37: {"Delete_keys", opDeleteKeys, (*fields).tableAndKeys, nil},
	38: {"Watch_prefixes", opWatchPrefixes, (*fields).tableAndList, nil},
	39: {"Get_transaction_id", opIdentity, nil, nil},
	40: {"Listen_prefix", opListenPrefix, (*fields).name, nil},
	41: {"Unlisten_prefix", opUnlistenPrefix, (*fields).name, nil},
	42: {"Compact_keyspace", opCompact, nil, nil},
	43: {"Compact_table", opCompact, func(f *fields, r *request) {
		f.table(r)
		r.Keys.Range = txn.Range{First: f.optionalBytes(), UpTo: f.optionalBytes()}
	}, nil},
	44: {"List_transactions", opListTransactions, nil, nil},
	45: {"Changed_tables", opChangedTables, func(f *fields, r *request) { r.number = f.Long() }, nil},
}

// binaryDecoder keeps its state between requests only to spare allocations.
type binaryDecoder struct {
	extprot.Decoder
	fields fields

	lacksHandle bool // the handle of the latest request was not legible
}

// decode fills r from a payload, into which r then points. It returns the kind
// of request if that much was legible.
func (d *binaryDecoder) decode(payload []byte, r *request) (*binaryRequest, error) {
	kind, arguments, err := d.begin(payload)
	if err != nil {
		return nil, err
	}
	d.fields = arguments
	if kind.op.handle != noHandle {
		r.handle = d.fields.Int()
	}
	d.lacksHandle = d.Err() != nil
	if kind.decode != nil {
		kind.decode(&d.fields, r)
	}
	d.fields = fields{}
	if errors.Is(d.Err(), extprot.ErrMalformed) {
		return kind, errBadRequest
	}
	return kind, d.Err()
}

// begin reads the kind of a request, and returns its unread arguments.
func (d *binaryDecoder) begin(payload []byte) (*binaryRequest, fields, error) {
	if len(payload) < 4 {
		return nil, fields{}, errBadRequest
	}
	format := binary.LittleEndian.Uint32(payload)
	if format < extprotFormat {
		return nil, fields{}, errBadRequest
	}
	if format > extprotFormat {
		return nil, fields{}, errSerialization
	}
	value := d.Start(payload[4:], limits.RequestElements)
	tag, tuple, isTuple := value.Union()
	if !isTuple || tag >= len(binaryRequests) || binaryRequests[tag].op == nil {
		return nil, fields{}, errBadRequest
	}
	return &binaryRequests[tag], fields{tuple}, nil
}

// fields adds obigstore's types to extprot's. Each method consumes what it reads, so
// the calls must be in the order of the fields. Go evaluates the calls in a literal or
// an argument list from left to right.
type fields struct{ extprot.Fields }

func (f *fields) option() (fields, bool) {
	value, present := f.Option()
	return fields{value}, present
}

// alternative reads a union that has n tuples and no constant.
func (f *fields) alternative(n int) (int, fields) {
	tag, tuple, isTuple := f.Union()
	if !isTuple || tag >= n {
		f.Reject()
	}
	return tag, fields{tuple}
}

func (f *fields) one() [][]byte { return [][]byte{f.Bytes()} }

// strings never returns nil.
func (f *fields) strings() [][]byte {
	list := f.List()
	all := make([][]byte, 0, list.Len())
	for list.Len() > 0 {
		all = append(all, list.Bytes())
	}
	return all
}

func (f *fields) optionalBytes() []byte {
	value, present := f.Option()
	if present {
		return value.Bytes()
	}
	return nil
}

func (f *fields) limit() int64 {
	value, present := f.Option()
	if present {
		return value.Int()
	}
	return txn.Unlimited
}

func (f *fields) bounds() txn.Range {
	r := fields{f.Tuple()}
	return txn.Range{First: r.optionalBytes(), UpTo: r.optionalBytes(), Reverse: r.Bool()}
}

func (f *fields) keys() txn.Keys {
	tag, keys := f.alternative(2)
	if tag == 0 {
		return txn.Keys{ByRange: true, Range: keys.bounds()}
	}
	return txn.Keys{List: keys.strings()}
}

func (f *fields) columns() (c txn.Columns) {
	union, isUnion := f.option()
	c.All = !isUnion
	parts := fields{union.List()}
	single := parts.Len() == 1
	for parts.Len() > 0 {
		tag, part := parts.alternative(2)
		if tag == 0 {
			c.Names = append(c.Names, part.strings()...)
		} else {
			c.Ranges = append(c.Ranges, part.bounds())
			c.Descending = single && c.Ranges[0].Reverse
		}
	}
	return c
}

func (f *fields) predicate() *txn.Predicate {
	option, present := f.Option()
	if !present {
		return nil
	}
	p := &txn.Predicate{}
	or := option.Tuple()
	for ands := or.List(); ands.Len() > 0; {
		var all []txn.Test
		and := ands.Tuple()
		for tests := and.List(); tests.Len() > 0; {
			test := fields{tests.Tuple()}
			all = append(all, test.test())
		}
		p.AnyOf = append(p.AnyOf, all)
	}
	return p
}

func (f *fields) test() txn.Test {
	const equal, less, greater, atLeast, atMost, between = 0, 1, 2, 3, 4, 5
	t := txn.Test{Column: f.Bytes()}
	tag, rel, compares := f.Union()
	switch {
	case !compares && tag == 0: // the column need only exist
	case tag == equal:
		t.Low = txn.Bound{Value: rel.Bytes(), Included: true}
		t.High = t.Low
	case tag == less, tag == atMost:
		t.High = txn.Bound{Value: rel.Bytes(), Included: tag == atMost}
	case tag == greater, tag == atLeast:
		t.Low = txn.Bound{Value: rel.Bytes(), Included: tag == atLeast}
	case tag == between:
		t.Low = txn.Bound{Value: rel.Bytes(), Included: rel.Bool()}
		t.High = txn.Bound{Value: rel.Bytes(), Included: rel.Bool()}
	default:
		f.Reject()
	}
	return t
}

func (f *fields) name(r *request)  { r.name = f.Bytes() }
func (f *fields) table(r *request) { r.Table = string(f.Bytes()) }

func (f *fields) tableAndKey(r *request) {
	f.table(r)
	r.Keys.List = f.one()
}

func (f *fields) tableAndList(r *request) {
	f.table(r)
	r.Keys.List = f.strings()
}

func (f *fields) tableAndKeys(r *request) {
	f.table(r)
	r.Keys = f.keys()
}

func (f *fields) tableLimitAndKeys(r *request) {
	f.table(r)
	r.MaxKeys = f.limit()
	r.Keys = f.keys()
}

func (f *fields) values(r *request) {
	f.tableLimitAndKeys(r)
	r.Columns.Names = f.strings()
}

func (f *fields) puts(r *request) {
	f.table(r)
	for rows := f.List(); rows.Len() > 0; {
		row := rows.Tuple()
		key := row.Bytes()
		cells := row.List()
		r.writes = slices.Grow(r.writes, min(cells.Len(), 1024))
		for cells.Len() > 0 {
			cell := cells.Tuple()
			column := cell.Bytes()
			value := cell.Bytes()
			var timestamp int64
			stamp, stamped := cell.Option()
			if stamped {
				timestamp = stamp.Long()
			}
			r.put(key, column, value, timestamp, stamped)
		}
	}
}
