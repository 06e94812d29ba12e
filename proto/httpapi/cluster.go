package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"kvd/internal/version"
	"kvd/service"
	"kvd/store"
)

// The roles of a Member.
const (
	RoleLeader   = "leader"
	RoleFollower = "follower"
	// RoleReplica has no vote: it was started with --replica, or is still catching up.
	RoleReplica = "replica"
)

// Status is the reply of /v1/status and /v1/cluster.
type Status struct {
	ID      string `json:"id"`
	Cluster string `json:"cluster"`
	// ClusterID tells clusters of one name apart. The first release leaves it out.
	ClusterID string `json:"cluster_id,omitempty"`
	// ClusterVersion rises once the members in ToUpgrade run a newer kvd and answer.
	ClusterVersion int      `json:"cluster_version"`
	ToUpgrade      []string `json:"to_upgrade,omitempty"`
	State
	Members []Member `json:"members"`
}

// State is what a node says of itself.
type State struct {
	Version string `json:"version"`
	// Leader is empty if the node knows of none.
	Leader   string         `json:"leader"`
	Term     uint64         `json:"term"`
	Revision store.Revision `json:"revision"`
	// OldestRevision is the start of the history.
	OldestRevision store.Revision `json:"oldest_revision"`
	CommitIndex    store.Index    `json:"commit_index"`
	AppliedIndex   store.Index    `json:"applied_index"`
	// Lag counts the log entries that are known to be committed and that the node has yet to apply.
	Lag            store.Index `json:"lag"`
	LiveBytes      int64       `json:"live_bytes"`
	QuotaBytes     int64       `json:"quota_bytes"`
	StoreFileBytes int64       `json:"store_file_bytes"`
	LogBytes       int64       `json:"log_bytes"`
	Watchers       int         `json:"watchers"`
	// DiskLow says that the disk is nearly full, and Damaged that the store or the log is damaged.
	DiskLow bool `json:"disk_low"`
	Damaged bool `json:"damaged"`
}

// Member is a node as the one that was asked sees it.
type Member struct {
	ID         string `json:"id"`
	Role       string `json:"role"`
	Voter      bool   `json:"voter"`
	PeerAddr   string `json:"peer_addr"`
	ClientAddr string `json:"client_addr"`
	HTTPAddr   string `json:"http_addr"`
	// /v1/cluster sets State, or Error if the member did not answer.
	State *State `json:"state,omitempty"`
	Error string `json:"error,omitempty"`
}

const (
	stateTopic = "admin/state"
	// stateWait is how long /v1/cluster waits for a member.
	stateWait = 1500 * time.Millisecond
)

func stateOf(s service.Status) State {
	return State{
		Version:        version.String(),
		Leader:         s.Leader,
		Term:           s.Term,
		Revision:       s.Rev,
		OldestRevision: s.Horizon,
		CommitIndex:    s.Committed,
		AppliedIndex:   s.Applied,
		Lag:            s.Committed - s.Applied,
		LiveBytes:      s.LiveBytes,
		QuotaBytes:     s.QuotaBytes,
		StoreFileBytes: s.StoreFileBytes,
		LogBytes:       s.LogBytes,
		Watchers:       s.Watchers,
		DiskLow:        s.Disk.Low,
		Damaged:        s.Disk.StoreDamaged || s.Disk.LogDamaged,
	}
}

// answerState answers the inquiry that another node makes for /v1/cluster.
func (a *API) answerState([]byte) ([]byte, error) {
	return json.Marshal(stateOf(a.Service.Status()))
}

// status asks no other node, so it answers at once whatever befalls them.
func (*API) status(_ *http.Request, reader service.Reader) (Status, error) {
	s := reader.Status()
	status := Status{
		ID:             s.Name,
		Cluster:        s.Cluster,
		ClusterID:      reader.ClusterID(),
		ClusterVersion: s.ClusterVersion,
		ToUpgrade:      s.ToUpgrade,
		State:          stateOf(s),
		Members:        []Member{},
	}
	for _, m := range s.Members {
		status.Members = append(status.Members, Member{
			ID:         m.Name,
			Role:       roleOf(m, s.Leader),
			Voter:      m.Voter,
			PeerAddr:   m.PeerAddr,
			ClientAddr: m.ClientAddr,
			HTTPAddr:   m.HTTPAddr,
		})
	}
	return status, nil
}

func roleOf(m service.Member, leader string) string {
	switch {
	case m.Name == leader:
		return RoleLeader
	case m.Voter:
		return RoleFollower
	}
	return RoleReplica
}

// cluster is status with what each member says of itself. A member that is cut
// off cannot know how far behind it is, so lag is judged by the furthest of them.
func (a *API) cluster(r *http.Request, reader service.Reader) (Status, error) {
	status, _ := a.status(r, reader)
	ctx, cancel := context.WithTimeout(r.Context(), stateWait)
	defer cancel()
	answers := map[string]service.Answer{}
	for _, answer := range reader.Inquire(ctx, stateTopic, nil) {
		answers[answer.Node] = answer
	}
	var committed store.Index
	for i := range status.Members {
		m := &status.Members[i]
		var state State
		if err := decodeAnswer(answers[m.ID], &state); err != nil {
			m.Error = err.Error()
			continue
		}
		m.State = &state
		committed = max(committed, state.CommitIndex)
	}
	for _, m := range status.Members {
		if m.State != nil {
			m.State.Lag = committed - m.State.AppliedIndex
		}
	}
	return status, nil
}

func decodeAnswer(answer service.Answer, into any) error {
	if answer.Err != nil {
		return answer.Err
	}
	if answer.Body == nil {
		return errors.New("it has just left the cluster")
	}
	return json.Unmarshal(answer.Body, into)
}
