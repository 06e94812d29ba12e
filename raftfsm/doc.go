// Package raftfsm replicates the state machine with hashicorp/raft. Any node
// takes writes, which it batches and hands to the leader, and serves
// linearizable reads. A single node runs the same code. The package is a part
// of the kvd server and no supported API.
//
// A [Node] is made of parts. Each part names what it needs of the others, as
// functions or small interfaces, and wiring.go connects them.
//
// The node as a whole:
//
//	node.go        Node and its exported methods; see also config.go and status.go
//	wiring.go      opens the parts and connects them
//	localraft.go   the raft instance, its settings, and questions about its state
//
// The way of a write, and of a read:
//
//	proposer.go    batches commands, and resends them until they are applied
//	               (proposer_send.go and proposer_answer.go)
//	forward.go     the link that carries a follower's batches to the leader
//	intake.go      the leader logs each batch once in a term
//	commitfeed.go  the leader's commit notices, which come back on that link
//	fsm.go         applies committed entries, and installs snapshots
//	slow.go        reports an apply or a view that took too long
//	readqueue.go   groups reads into rounds, and holds them until their index is applied
//	readindex.go   one round of the read-index protocol
//
// Raft's storage:
//
//	storage.go     opens, checks and initializes the files
//	logstore.go    the log: the leader's parallel sync, and trimming
//	votes.go       the term and the vote; votefile.go stores them with one commit
//	snapshots.go   the snapshot record; snapshotsink.go receives and verifies a store
//	snapshotter.go decides when to take a snapshot
//	export.go      streams the store to a backup, or through install.go to a follower
//	disk.go        notices a disk that has stopped answering
//
// Room on the disk, and damage:
//
//	room.go        the reserve, and what gives way to it; roomwatch.go measures and acts
//	admission.go   holds or refuses writes that this node or a voter has no room for
//	roomkeeper.go  works out that room
//	diskreports.go what the other members say of their disks
//	diskstatus.go  the Node's methods for all this
//	scrubber.go    looks for damage in the background
//
// Messages between nodes:
//
//	transport.go   sends raft's requests; followers.go records how far each follower is
//	heartbeat.go   keeps the lease while a long message fills a link
//	progress.go    when slow work last moved, from which deadlines run
//	inbox.go       hands other nodes' requests to raft
//	raftwire.go    the encoding of appends and snapshots
//	rpc.go         the kinds of frame, JSON calls and their errors
//	hello.go       what a node tells any caller about itself
//	gather.go      asks every member a question
//
// The cluster:
//
//	identity.go    which node of which cluster this is
//	bootstrap.go   forms a new cluster, or finds the one to join
//	split.go       a node that meets another cluster where it expects its own
//	runguard.go    stops a node whose directory is an older copy or a clone
//	witness.go     stops a follower whose leader lacks committed entries
//	version.go     the cluster's version, and when it rises
//	leadership.go  tracks the leader, and opens this node's terms
//	health.go      notices that the node is cut off, or stalls as leader
//	membership.go  adds and removes members; transfer.go moves leadership
//	reconcile.go   joins, promotes, and keeps the members' addresses current
//
// The state machine is in package machine, the log's files in wal, the data
// directory in datadir, and the connections in peer.
package raftfsm
