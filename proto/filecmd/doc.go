// Package filecmd runs requests on the file tree for the protocols that live on a
// wire.Conn. Package service does the work. This package adds what a connection
// needs besides: its snapshots and its session, cancelling by tag, and replies and
// streams that go at the client's pace. It is a part of the kvd server and no
// supported API.
//
// A front-end decodes a request and makes a [Call] of it. [Conn.AdmitRead] or
// [Conn.AdmitWrite] checks the client's rights, and one method of the result runs
// the request. The replies come back to the front-end's [Replier], which encodes them.
//
// The doozer dialects call those methods from tables of their own. The text, SHP and
// packet framings share one table, [Commands]: such a framing turns a request into
// a [Command] and a list of words, calls [Command.Run], and encodes the fields that
// the table names for the reply.
package filecmd
