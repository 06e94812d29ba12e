package filecmd

import (
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
)

// Item is a file, a change or a result. Each request says which fields it sets.
type Item struct {
	Path  string
	Value []byte         // valid only during the call that shows it
	Cas   store.Revision // the file's; tree.Missing after a delete
	Rev   store.Revision // the store's, or the change's
	Len   int
	ID    int64 // of a snapshot
}

func itemOf(entry service.Entry) Item {
	return Item{Path: entry.Path, Value: entry.File.Value, Cas: entry.File.Rev, Rev: entry.Changed}
}

// Replier encodes the replies to one request. Its methods run on the connection's
// writer, perhaps inside a view of the store, and only append to out.
type Replier interface {
	// Item encodes an entry of a listing, or a change.
	Item(out *wire.Out, item Item)
	// Done encodes the last reply. A request that is cancelled gets none. When err
	// is set, Done is not inside a view, and so may flush.
	Done(out *wire.Out, result Item, err error)
}

// Starter is a Replier that acknowledges a watch.
type Starter interface {
	// Started is called once the watch is in force, before any Item.
	Started(out *wire.Out)
}

// Call is a request and the way to answer it.
type Call struct {
	Request *wire.Request
	Reply   Replier
}

// Fail answers with err.
func (c Call) Fail(err error) { c.answer(Item{}, err) }

// Succeed answers with result.
func (c Call) Succeed(result Item) { c.answer(result, nil) }

// answer has the writer finish the call. Any goroutine may call it.
func (c Call) answer(result Item, err error) {
	c.Request.Post(func(out *wire.Out) { c.finish(out, result, err) })
}

// finish encodes the last reply and ends the request. Only the writer may call it.
func (c Call) finish(out *wire.Out, result Item, err error) {
	if err != nil {
		result = Item{}
	}
	c.Reply.Done(out, result, err)
	c.Request.Finish(err != nil)
}

// sendEntry encodes one entry of a stream if the server's budget has room for it,
// and ends the stream's turn when it has produced enough.
func (c Call) sendEntry(out *wire.Out, entry service.Entry) service.Verdict {
	if !hasRoom(out, entry) {
		return service.PutBack
	}
	c.Reply.Item(out, itemOf(entry))
	if out.Full() {
		return service.Stop
	}
	return service.Continue
}

// hasRoom is wire.Out.Room: after false, the writer runs the producer again.
func hasRoom(out *wire.Out, entry service.Entry) bool {
	return out.Room(len(entry.Path) + len(entry.File.Value))
}
