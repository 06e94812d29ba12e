package doozer

import (
	"kvd/internal/kverr"
	pb "kvd/proto/doozer/streampb"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
	"kvd/store/tree"
)

var streamVerbs = map[pb.Request_Verb]verb[*streamRequest]{
	pb.Request_GET: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.Get(r.in.GetPath(), r.at())
	}},
	pb.Request_STAT: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.Stat(r.in.GetPath(), r.at())
	}},
	pb.Request_GETDIR: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.GetDir(r.in.GetPath(), r.at(), r.page())
	}},
	pb.Request_WALK: {requires: hasPath, read: (*streamRequest).walk},
	pb.Request_WATCH: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.Watch(r.in.GetPath(), max(r.cas(), 0))
	}},
	pb.Request_MONITOR: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.Monitor(r.in.GetPath())
	}},
	pb.Request_SYNCPATH: {requires: hasPath, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.AwaitFile(r.in.GetPath())
	}},
	pb.Request_SNAP: {read: func(_ *streamRequest, c filecmd.ReadCall) {
		c.Snap()
	}},
	pb.Request_DELSNAP: {requires: hasID, read: func(r *streamRequest, c filecmd.ReadCall) {
		c.DelSnap(int64(r.in.GetId()))
	}},

	pb.Request_SET: {requires: hasPath | hasVersion, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.Write(r.op(tree.Set))
	}},
	pb.Request_DEL: {requires: hasPath | hasVersion, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.Write(r.op(tree.Delete))
	}},
	pb.Request_ESET: {requires: hasPath | hasVersion, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.SetEphemeral(r.op(tree.Set))
	}},
	pb.Request_CHECKIN: {requires: hasPath | hasVersion, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.Checkin(r.in.GetPath(), r.cas())
	}},
	pb.Request_ELOCK: {requires: hasPath, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.LockEphemeral(r.in.GetPath(), r.in.Value)
	}},
	pb.Request_LOCK: {requires: hasPath, write: func(r *streamRequest, c filecmd.WriteCall) {
		c.Lock(r.in.GetPath(), r.in.Value)
	}},
	pb.Request_NOOP: {write: func(_ *streamRequest, c filecmd.WriteCall) {
		c.Noop()
	}},

	pb.Request_CANCEL: {requires: hasID, open: func(r *streamRequest) {
		r.files.Cancel(r.call, tagOf(r.in.GetId()))
	}},
	pb.Request_ACCESS: {open: func(r *streamRequest) {
		r.access(r.call, r.in.Value)
	}},
}

var streamErrors = []errorCode[pb.Response_Err]{
	{errTagInUse, pb.Response_TAG_IN_USE},
	{errUnknownVerb, pb.Response_UNKNOWN_VERB},
	{errMissingArg, pb.Response_MISSING_ARG},
	{kverr.ErrInvalidSnapshot, pb.Response_INVALID_SNAP},
	{kverr.ErrCASMismatch, pb.Response_CAS_MISMATCH},
	{kverr.ErrBadPath, pb.Response_BAD_PATH},
	{kverr.ErrNotDir, pb.Response_NOTDIR},
	{kverr.ErrIsDir, pb.Response_ISDIR},
}

const (
	valid = int32(pb.Response_VALID)
	done  = int32(pb.Response_DONE)
)

// Streaming returns the dialect of doozer's protocol specification.
func Streaming(cfg Config) wire.Protocol {
	cursors := new(service.Cursors)
	misdirected := wrongPort("rev", "0.8", cfg.V08Addr, "--doozer08-addr")
	serve := func(c *wire.Conn) error {
		sc := &streamClient{client: newClient(c, cfg, cursors), misdirected: misdirected}
		sc.files.WritesMakeSessions = true
		for {
			if err := sc.serveRequest(); err != nil {
				return err
			}
		}
	}
	return wire.Protocol{Name: "doozer", Verbs: names(streamVerbs), Serve: serve}
}

type streamClient struct {
	client
	misdirected error

	// The writer builds every reply here; out's fields point into the others.
	out        pb.Response
	item       filecmd.Item
	tag, flags int32
}

type streamRequest struct {
	*streamClient
	in   pb.Request
	call filecmd.Call
}

func (c *streamClient) serveRequest() error {
	r := &streamRequest{streamClient: c}
	in := &r.in
	tooLarge, err := readFrame(c.conn, in)
	if err != nil {
		return err
	}
	v, known := streamVerbs[in.GetVerb()]
	name := pb.Request_Verb_name[int32(in.GetVerb())]
	if in.Verb == nil { // GetVerb reports a missing verb as CHECKIN
		known = false
		name = ""
	}
	request, err := c.conn.Begin(name)
	if err != nil {
		return err
	}
	r.call = filecmd.Call{Request: request, Reply: r}

	switch {
	case tooLarge != nil:
		err = tooLarge
	case in.ForeignRev != nil:
		err = c.misdirected
	case !known:
		err = errUnknownVerb
	case in.Tag == nil:
		err = errMissingArg
	default:
		claimed := request.Claim(tagOf(in.GetTag()))
		if !claimed {
			err = errTagInUse
			break
		}
		given := fieldIf(in.Path != nil, hasPath) |
			fieldIf(in.Cas != nil, hasVersion) |
			fieldIf(in.Id != nil, hasID)
		err = v.start(r, c.files, r.call, given)
	}
	if err != nil {
		r.call.Fail(err)
	}
	return tooLarge
}

func tagOf(tag int32) wire.Tag { return wire.Tag{Number: uint64(uint32(tag))} }

func (r *streamRequest) cas() store.Revision { return store.Revision(r.in.GetCas()) }

func (r *streamRequest) at() filecmd.At { return filecmd.At{Snapshot: int64(r.in.GetId())} }

func (r *streamRequest) op(action tree.Action) tree.Op {
	op := tree.Op{Action: action, Path: r.in.GetPath(), Cas: r.cas()}
	if action == tree.Set {
		op.Value = r.in.Value
	}
	return op
}

func (r *streamRequest) page() service.Page {
	return service.Page{
		Offset:  max(int(r.in.GetOffset()), 0),
		Limit:   max(int(r.in.GetLimit()), 0),
		Cursors: r.cursors,
	}
}

func (r *streamRequest) walk(c filecmd.ReadCall) {
	page := r.page()
	if r.in.Limit != nil && r.in.GetLimit() == 0 { // no entries here, but all of them in GETDIR
		page.Limit = service.NoEntries
	}
	c.Walk(r.in.GetPath(), r.at(), page)
}

// reply starts a reply that has only its tag and flags.
func (r *streamRequest) reply(flags int32, item filecmd.Item) *pb.Response {
	r.tag = r.in.GetTag()
	r.flags = flags
	r.item = item
	r.out.Tag, r.out.Flags = &r.tag, &r.flags
	return &r.out
}

func (r *streamRequest) send(out *wire.Out) {
	appendFrame(out, &r.out)
	r.out = pb.Response{}
	r.item = filecmd.Item{}
}

// Item encodes an entry or an event.
func (r *streamRequest) Item(out *wire.Out, item filecmd.Item) {
	m := r.reply(valid, item)
	m.Path = &r.item.Path
	if r.in.GetVerb() != pb.Request_GETDIR {
		m.Cas = (*int64)(&r.item.Cas)
		m.Value = present(item.Value)
	}
	if item.Rev != 0 {
		m.Seqn = (*int64)(&r.item.Rev)
	}
	r.send(out)
}

// Done encodes the last reply.
func (r *streamRequest) Done(out *wire.Out, item filecmd.Item, err error) {
	// Errors are Valid too, or the original Go client would drop them.
	m := r.reply(valid|done, item)
	defer r.send(out)
	if err != nil {
		code, ok := codeOf(streamErrors, err)
		// That client also knows most codes only if they come without a detail.
		if !ok {
			code = pb.Response_OTHER
			m.ErrDetail = new(err.Error())
		} else if code == pb.Response_BAD_PATH {
			m.ErrDetail = r.in.Path
		}
		m.ErrCode = &code
		return
	}
	cas := (*int64)(&r.item.Cas)
	switch r.in.GetVerb() {
	case pb.Request_GET, pb.Request_SYNCPATH:
		m.Cas = cas
		m.Value = present(item.Value)
	case pb.Request_STAT:
		m.Cas = cas
		m.Len = new(int32(item.Len))
	case pb.Request_SET, pb.Request_ESET, pb.Request_ELOCK, pb.Request_LOCK:
		m.Cas = cas
	case pb.Request_CHECKIN:
		m.Cas = new(int64(tree.Clobber))
	case pb.Request_SNAP:
		m.Seqn = (*int64)(&r.item.Rev)
		m.Id = new(int32(item.ID))
	case pb.Request_WALK, pb.Request_GETDIR:
		r.flags = done
	}
}
