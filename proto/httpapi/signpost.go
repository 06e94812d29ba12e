package httpapi

const (
	// SignpostPath is the one request for which the obigstore port speaks HTTP. It needs
	// neither a password nor a quorum, and so serves the commands that need neither.
	SignpostPath = "/v1/signpost"
	// RunHeader has Signpost.Run in every reply of the HTTP port.
	RunHeader = "Kvd-Run"
)

// Signpost leads from a node's obigstore port to its HTTP port.
type Signpost struct {
	// Run is random, and new at each start. An address may lead elsewhere from the
	// client's side of a tunnel, and this shows whether it has reached the same node.
	Run string `json:"run"`
	// HTTPAddr is the address that the node advertises, or empty if the port is off.
	HTTPAddr string `json:"http_addr"`
	// Waiting says why the node cannot serve clients yet, if it knows that it cannot.
	Waiting string `json:"waiting,omitempty"`
}
