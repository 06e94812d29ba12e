// Package service is the one door between the front-ends and a node. It offers
// each operation on files, sessions, tables and the cluster once, for every
// protocol. It is a part of the kvd server and no supported API.
//
// # Rights
//
// A front-end makes a [Caller] for each client. For each request it asks the
// caller for a [Reader], a [Writer] or an [Operator], which is where rights are
// checked. The operations are methods of those three types, so a front-end cannot
// reach one without the check. A stream outlives its request's check, and so
// asks again at each step: a reload of the roles can take rights away.
//
// # Callbacks
//
// A socket front-end keeps thousands of requests in flight on two goroutines, so
// operations on data do not block. They take a done callback, which is called
// once, on the caller's goroutine or on one of the node's, and must not block.
// Results come in short steps that the front-end pulls at its client's pace: see
// [Listing] and [Watch]. A front-end that has a goroutine for each request, such
// as an HTTP handler, calls the same operations through [Await].
//
// Writes apply in the order of their calls, and their arguments are not used
// after the call returns. Any write can fail with kverr.ErrUnavailable, when
// nothing was written, or with kverr.ErrUnknown, when it may have been.
package service
