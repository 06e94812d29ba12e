package obig

import (
	"errors"

	"kvd/proto/obig/obdump"
	"kvd/service"
	"kvd/store/table"
)

// load stores the cells of the chunk in name.
func load(c *call, w service.Writer) {
	records, err := obdump.Records(c.name)
	held := len(records) * decodedItem
	if err == nil {
		err = c.conn.Hold(held)
	}
	if err != nil {
		refuseLoad(c, err)
		return
	}
	c.pending.OnEnd(func() { c.conn.Unhold(held) })
	c.writes = make([]table.Write, 0, len(records))
	for _, r := range records {
		if c.Table != string(r.Table) { // comparing allocates nothing, and assigning does
			c.Table = string(r.Table)
		}
		c.put(r.Key, r.Column, r.Value, r.Timestamp, true)
	}
	c.target.Load(w, c.writes, loading{c})
}

// refuseLoad answers a load that cannot be run, and aborts its transaction, whatever
// the cause. ob_load pipelines its loads and judges them all by the commit.
func refuseLoad(c *call, cause error) { c.target.Refuse(cause, loading{c}) }

// loading reports the outcome of a load.
type loading struct{ *call }

func (l loading) Done(_ any, err error) {
	switch {
	case errors.Is(err, obdump.ErrFormat):
		l.call.Done(loaded{knownFormat: false}, nil)
	case errors.Is(err, obdump.ErrTruncated):
		l.call.Done(nil, errBadRequest)
	default:
		l.call.Done(loaded{knownFormat: true}, err)
	}
}
