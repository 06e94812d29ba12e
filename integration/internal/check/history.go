// Package check judges what clients saw during a fault run. Each function
// checks one guarantee, and returns an error that shows a violation.
package check

import (
	"fmt"
	"time"
)

// Outcome is what a client learnt of a request.
type Outcome string

// The outcomes.
const (
	Done     Outcome = "done"
	Mismatch Outcome = "cas mismatch"
	// Refused means that the server promised that nothing was written.
	Refused Outcome = "refused"
	// Unknown means that the request may take effect at any time after its call, or never.
	Unknown Outcome = "unknown"
)

// Action is what an Op does.
type Action string

// The actions.
const (
	Get    Action = "get"
	Set    Action = "set"
	Delete Action = "delete"
)

// Any is the condition of a write that has none.
const Any = -1

// Version is the state of a file or a cell. The zero value is a missing one.
// No two writes of a history have the same Value, and a cell's Cas is always 0.
type Version struct {
	Value string
	Cas   int64
}

// Op is one request for a file or a cell.
type Op struct {
	Client string
	Key    string
	Action Action
	// If is the cas that a write demands.
	If int64
	// Version is what a Get saw or a Set wrote.
	Version
	Outcome      Outcome
	Call, Return time.Duration
}

func (op Op) String() string {
	return fmt.Sprintf("%v to %v, %s: %s %s if %d, %q at %d: %s",
		op.Call, op.Return, op.Client, op.Action, op.Key, op.If, op.Value, op.Cas, op.Outcome)
}
