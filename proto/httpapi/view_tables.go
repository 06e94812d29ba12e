package httpapi

import (
	"net/http"
	"net/url"

	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// Names in tables are any bytes, which neither JSON nor JavaScript would keep.
// So each comes with a ready-made query that the page hands back unread.

type name struct {
	Label text   `json:"label"`
	Query string `json:"query"` // selects this keyspace or table
}

type namePage struct {
	Names []name `json:"names"`
	Next  string `json:"next,omitempty"` // the query of the next page
}

// listNames lists the tables of a keyspace or, without one, the keyspaces.
func (*API) listNames(r *http.Request, reader service.Reader) (namePage, error) {
	query := r.URL.Query()
	page := namePage{Names: []name{}}
	from := query.Get("from")
	parameter := "keyspace" // the one that selects a listed name
	if query.Has(parameter) {
		parameter = "table"
	}
	add := func(found string) bool {
		own := url.Values{"keyspace": query["keyspace"]}
		if len(page.Names) == pageSize {
			own.Set("from", found)
			page.Next = own.Encode()
			return false
		}
		own.Set(parameter, found)
		page.Names = append(page.Names, name{preview([]byte(found)), own.Encode()})
		return true
	}
	err := reader.Local().View(func(v *store.View) error {
		if parameter == "table" {
			table.Tables(v, query.Get("keyspace"), from, add)
		} else {
			table.Keyspaces(v, from, add)
		}
		return nil
	})
	return page, err
}

type cell struct {
	// Key is nil if it is that of the cell before.
	Key    *text `json:"key,omitempty"`
	Column text  `json:"column"`
	Value  text  `json:"value"`
	// Written is in milliseconds since 1970.
	Written int64 `json:"written"`
}

type cellPage struct {
	Cells []cell `json:"cells"`
	Next  string `json:"next,omitempty"` // where the next page starts, as a query
}

// cellBytes is how much of a value the table browser shows.
const cellBytes = 2 << 10

func (*API) listCells(r *http.Request, reader service.Reader) (cellPage, error) {
	query := r.URL.Query()
	page := cellPage{Cells: []cell{}}
	t := table.Table{Keyspace: query.Get("keyspace"), Name: query.Get("table")}
	span := t.Keys(nil, nil)
	span.Low = t.CellKey([]byte(query.Get("key")), []byte(query.Get("column")))
	err := reader.Local().View(func(v *store.View) error {
		var lastKey string
		for cells := t.Scan(v, span, false); cells.Next(); {
			c := cells.Cell()
			if len(page.Cells) == pageSize {
				next := url.Values{"key": {string(c.Key)}, "column": {string(c.Column)}}
				page.Next = next.Encode()
				break
			}
			shown := cell{
				Column:  preview(c.Column),
				Value:   textOf(c.Value, cellBytes),
				Written: c.Timestamp / 1000,
			}
			if len(page.Cells) == 0 || lastKey != string(c.Key) {
				lastKey = string(c.Key)
				shown.Key = new(preview(c.Key))
			}
			page.Cells = append(page.Cells, shown)
		}
		return nil
	})
	return page, err
}
