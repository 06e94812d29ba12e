package raftfsm

import (
	"encoding/json"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// diskTopic asks a member for its diskReport. The first release refuses it.
const diskTopic = "disk"

// roomWanted is the body of that question while writes wait for room on the node that asks.
const roomWanted = "wanted"

const (
	// diskReportInterval is how often each voter is asked, and hurriedDiskInterval
	// how often while writes are using up the room that it last reported, or wait for more.
	diskReportInterval  = time.Second
	hurriedDiskInterval = 20 * time.Millisecond
	// reportLife is how long a report counts. A node that is down stops no writes.
	reportLife = 3 * time.Second
)

// A diskReport is what a member tells the others of its disk, as JSON.
type diskReport struct {
	// Writable is how many bytes it can take after the log entry LastIndex, and
	// WritableSoon how many at most once it has got back what room it can.
	Writable, WritableSoon int64
	LastIndex              uint64
	// History is how much history it has room for, and Receivable how large a snapshot.
	History, Receivable int64
	// Damaged says that its store cannot be exported.
	Damaged bool
}

// diskReports keeps the other members' latest reports. It asks each member
// apart, so that one which does not answer delays no other's report.
type diskReports struct {
	ask   func(raft.Server, question, time.Duration) Answer
	spawn func(func())
	// arrived is signalled when a report has come.
	arrived chan struct{}

	mu      sync.Mutex
	members map[raft.ServerID]*memberDisk
}

type memberDisk struct {
	report          diskReport
	asked, answered time.Time
	asking          bool
}

// fetch asks a member now. It reports false if there is no answer.
func (d *diskReports) fetch(server raft.Server) (diskReport, bool) {
	return d.fetchWith(server, nil)
}

func (d *diskReports) fetchWith(server raft.Server, body []byte) (diskReport, bool) {
	var report diskReport
	answer := d.ask(server, question{Topic: diskTopic, Body: body}, reportLife)
	if answer.Err != nil {
		return report, false
	}
	err := json.Unmarshal(answer.Body, &report)
	return report, err == nil
}

// get returns a member's report, unless it has given none lately.
func (d *diskReports) get(id raft.ServerID) (diskReport, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := d.members[id]
	if m == nil || time.Since(m.answered) > reportLife {
		return diskReport{}, false
	}
	return m.report, true
}

// refresh asks a member in the background, unless that was done within interval.
// wanted tells it that writes wait for room.
func (d *diskReports) refresh(server raft.Server, interval time.Duration, wanted bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := d.members[server.ID]
	if m == nil {
		m = &memberDisk{}
		d.members[server.ID] = m
	}
	if m.asking || time.Since(m.asked) < interval {
		return
	}
	m.asking = true
	m.asked = time.Now()
	var body []byte
	if wanted {
		body = []byte(roomWanted)
	}
	d.spawn(func() {
		report, ok := d.fetchWith(server, body)
		d.mu.Lock()
		defer d.mu.Unlock()
		m.asking = false
		if ok {
			m.report = report
			m.answered = time.Now()
			signal(d.arrived)
		}
	})
}

// keepOnly forgets the nodes that are no longer members.
func (d *diskReports) keepOnly(servers []raft.Server) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for id := range d.members {
		if _, isMember := findServer(servers, string(id)); !isMember {
			delete(d.members, id)
		}
	}
}
