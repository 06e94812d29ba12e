package doozer

import (
	"errors"

	"kvd/internal/kverr"
	pb "kvd/proto/doozer/v08pb"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
	"kvd/store/tree"
)

var v08Verbs = map[pb.Request_Verb]verb[*v08Request]{
	pb.Request_GET: {requires: hasPath, read: func(r *v08Request, c filecmd.ReadCall) {
		c.Get(r.in.GetPath(), r.at())
	}},
	pb.Request_STAT: {read: func(r *v08Request, c filecmd.ReadCall) {
		c.Stat(r.in.GetPath(), r.at())
	}},
	pb.Request_GETDIR: {requires: hasPath | hasOffset, read: func(r *v08Request, c filecmd.ReadCall) {
		c.GetDir(r.in.GetPath(), r.at(), r.page())
	}},
	pb.Request_WALK: {requires: hasPath | hasOffset, read: func(r *v08Request, c filecmd.ReadCall) {
		c.Walk(r.in.GetPath(), r.at(), r.page())
	}},
	pb.Request_WAIT: {requires: hasPath | hasVersion, read: func(r *v08Request, c filecmd.ReadCall) {
		c.AwaitChange(r.in.GetPath(), r.at().Rev)
	}},

	pb.Request_SET: {requires: hasPath | hasVersion, write: func(r *v08Request, c filecmd.WriteCall) {
		r.write(c, tree.Set, r.in.Value)
	}},
	pb.Request_DEL: {requires: hasPath | hasVersion, write: func(r *v08Request, c filecmd.WriteCall) {
		r.write(c, tree.Delete, nil)
	}},
	pb.Request_NOP: {write: func(_ *v08Request, c filecmd.WriteCall) {
		c.Noop()
	}},

	pb.Request_REV: {open: func(r *v08Request) {
		r.files.Rev(r.call)
	}},
	pb.Request_SELF: {open: (*v08Request).identify},
	pb.Request_ACCESS: {open: func(r *v08Request) {
		r.access(r.call, r.in.Value)
	}},
}

var v08Errors = []errorCode[pb.Response_Err]{
	{errUnknownVerb, pb.Response_UNKNOWN_VERB},
	{errMissingArg, pb.Response_MISSING_ARG},
	{errRange, pb.Response_RANGE},
	{service.ErrNoEntry, pb.Response_NOENT},
	{kverr.ErrCompacted, pb.Response_TOO_LATE},
	{kverr.ErrInvalidSnapshot, pb.Response_TOO_LATE}, // the revision was lost in mid-read
	{kverr.ErrCASMismatch, pb.Response_REV_MISMATCH},
	{kverr.ErrBadPath, pb.Response_BAD_PATH},
	{kverr.ErrNotDir, pb.Response_NOTDIR},
	{kverr.ErrIsDir, pb.Response_ISDIR},
}

// V08 returns the dialect of doozer 0.8.
func V08(cfg Config) wire.Protocol {
	cursors := new(service.Cursors)
	self := []byte(cfg.NodeID)
	misdirected := wrongPort("cas", "streaming", cfg.StreamingAddr, "--doozer-addr")
	serve := func(c *wire.Conn) error {
		vc := &v08Client{client: newClient(c, cfg, cursors), self: self, misdirected: misdirected}
		vc.files.HideStreamingFiles = true
		for {
			if err := vc.serveRequest(); err != nil {
				return err
			}
		}
	}
	return wire.Protocol{Name: "doozer08", Verbs: names(v08Verbs), Serve: serve}
}

type v08Client struct {
	client
	self        []byte
	misdirected error

	// The writer builds every reply here; out's fields point into item.
	out  pb.Response
	item filecmd.Item
}

type v08Request struct {
	*v08Client
	in     pb.Request
	call   filecmd.Call
	writes bool
	listed bool // WALK or GETDIR has sent its one entry
}

// serveRequest claims no tags: nothing can be cancelled, and several clients
// use one tag for everything.
func (c *v08Client) serveRequest() error {
	r := &v08Request{v08Client: c}
	in := &r.in
	tooLarge, err := readFrame(c.conn, in)
	if err != nil {
		return err
	}
	v, known := v08Verbs[in.GetVerb()]
	name := pb.Request_Verb_name[int32(in.GetVerb())]
	if in.Verb == nil { // GetVerb reports a missing verb as GET
		known = false
		name = ""
	}
	request, err := c.conn.Begin(name)
	if err != nil {
		return err
	}
	r.call = filecmd.Call{Request: request, Reply: r}
	r.writes = v.write != nil

	switch {
	case tooLarge != nil:
		err = tooLarge
	case in.ForeignCas != nil:
		err = c.misdirected
	case !known:
		err = errUnknownVerb
	default:
		given := fieldIf(in.Path != nil, hasPath) |
			fieldIf(in.Rev != nil, hasVersion) |
			fieldIf(in.Offset != nil, hasOffset)
		err = v.start(r, c.files, r.call, given)
	}
	if err != nil {
		r.call.Fail(err)
	}
	return tooLarge
}

// identify is SELF. A client that may read can ask for the cluster's id too.
func (r *v08Request) identify() {
	item := filecmd.Item{Value: r.self}
	reader, err := r.caller.Reader()
	if err == nil && string(r.in.Value) == "kvd.cluster" {
		item.Path = reader.ClusterID()
	}
	r.call.Succeed(item)
}

// at takes a rev below 1 for 1, as doozerd did. Only an absent one means now.
func (r *v08Request) at() filecmd.At {
	if r.in.Rev == nil {
		return filecmd.At{}
	}
	return filecmd.At{Rev: store.Revision(max(r.in.GetRev(), 1))}
}

func (r *v08Request) page() service.Page {
	if r.in.GetOffset() < 0 {
		return service.Page{Limit: service.NoEntries}
	}
	return service.Page{Offset: int(r.in.GetOffset()), Limit: 1, Cursors: r.cursors}
}

func (r *v08Request) write(c filecmd.WriteCall, action tree.Action, value []byte) {
	c.Write(tree.Op{
		Action:  action,
		Path:    r.in.GetPath(),
		Cas:     store.Revision(r.in.GetRev()),
		OrLater: true,
		Value:   value,
	})
}

func (r *v08Request) send(out *wire.Out) {
	r.out.Tag = r.in.Tag
	appendFrame(out, &r.out)
	r.out = pb.Response{}
	r.item = filecmd.Item{}
}

// Item encodes the entry that WALK or GETDIR asked for.
func (r *v08Request) Item(out *wire.Out, item filecmd.Item) {
	r.listed = true
	r.item = item
	m := &r.out
	m.Path = &r.item.Path
	if r.in.GetVerb() == pb.Request_WALK {
		m.Flags = new(int32(pb.Response_SET))
		m.Rev = (*int64)(&r.item.Cas)
		m.Value = present(item.Value)
	}
	r.send(out)
}

// Done encodes every other reply.
func (r *v08Request) Done(out *wire.Out, item filecmd.Item, err error) {
	if r.listed {
		return
	}
	noQuorum := errors.Is(err, kverr.ErrUnavailable) || errors.Is(err, kverr.ErrUnknown)
	waitsForRevision := r.in.Rev != nil
	if noQuorum && (r.writes || waitsForRevision) {
		// No code says this. Some clients take OTHER for success, and others never
		// wait again after it. A lost connection sends them to another node.
		_ = out.Flush() // the connection closes either way
		r.conn.Close()
		return
	}
	defer r.send(out)
	r.item = item
	m := &r.out
	cas := (*int64)(&r.item.Cas)
	err = r.reinterpret(err)
	if err != nil {
		code, ok := codeOf(v08Errors, err)
		if !ok {
			code = pb.Response_OTHER
			m.ErrDetail = new(err.Error())
		}
		m.ErrCode = &code
		return
	}
	switch r.in.GetVerb() {
	case pb.Request_GET:
		m.Rev = cas
		m.Value = present(item.Value)
	case pb.Request_STAT:
		m.Rev = cas
		m.Len = new(int32(item.Len))
	case pb.Request_SET:
		m.Rev = cas
	case pb.Request_REV:
		m.Rev = (*int64)(&r.item.Rev)
	case pb.Request_SELF:
		m.Value = present(item.Value)
		if item.Path != "" {
			m.Path = &r.item.Path
		}
	case pb.Request_WAIT:
		flags := pb.Response_SET
		if item.Cas == tree.Missing {
			flags = pb.Response_DEL
		}
		m.Flags = new(int32(flags))
		m.Rev = (*int64)(&r.item.Rev)
		m.Path = &r.item.Path
		m.Value = present(item.Value)
	}
}

// reinterpret applies this dialect's view of reads: an illegal path is merely
// missing, and a listing that has no entry to send is out of range.
func (r *v08Request) reinterpret(err error) error {
	illegal := errors.Is(err, kverr.ErrBadPath)
	switch verb := r.in.GetVerb(); {
	case illegal && (verb == pb.Request_GET || verb == pb.Request_STAT):
		return nil
	case illegal && verb == pb.Request_GETDIR:
		return service.ErrNoEntry
	case err == nil && (verb == pb.Request_GETDIR || verb == pb.Request_WALK):
		return errRange
	}
	return err
}
