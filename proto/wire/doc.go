// Package wire is the connection plumbing of every client protocol: accepting,
// TLS, limits, coalesced writes, outstanding requests, cancelling and metrics.
// It is a part of the kvd server and no supported API.
//
// A connection has two goroutines. The reader runs the protocol's loop:
//
//	for {
//		if err := c.NextFrame(); err != nil {
//			return err
//		}
//		// Decode with c.Next, c.Append, c.ReadLine and so on.
//		r, err := c.Begin("GET")
//		if err != nil {
//			return err
//		}
//		backend.Linearize(func(err error) {
//			r.Post(func(out *wire.Out) {
//				// Read the store, append to out.Buf.
//				r.Finish(err != nil)
//			})
//		})
//	}
//
// The writer runs the posted producers in order and sends what they append,
// many replies to a system call. Its queue holds producers rather than bytes, so
// posting never blocks, and a client that does not read stops only its own
// writer, before its replies exist. State that only producers and OnEnd hooks
// touch needs no lock.
//
// What connections buffer is bounded for the server as a whole; budget.go says how.
// A protocol has two more duties. It calls Conn.Recognize once a client has shown a
// right, so that it keeps its place (strangers.go). And it calls Request.PaceWrite
// before a write, so that a pipeline does not hold up other clients (backlog.go).
package wire
