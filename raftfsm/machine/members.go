package machine

import (
	"slices"

	"kvd/internal/codec"
)

// Member is a node of the cluster. ID is also its origin.
type Member struct{ ID, Name string }

func appendMembers(buf []byte, members []Member) []byte {
	buf = codec.AppendUints(buf, uint64(len(members)))
	for _, member := range members {
		buf = appendTexts(buf, member.ID, member.Name)
	}
	return buf
}

func readMembers(in *codec.Reader) []Member {
	var members []Member
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		members = append(members, Member{ID: in.Text(), Name: in.Text()})
	}
	return members
}

// Info is what a node announces about itself. An address is empty if that port is off.
type Info struct {
	Doozer, Doozer08, Obig, HTTP string
	Hostname, Version            string
}

func appendInfo(buf []byte, i Info) []byte {
	return appendTexts(buf, i.Doozer, i.Doozer08, i.Obig, i.HTTP, i.Hostname, i.Version)
}

func readInfo(in *codec.Reader) Info {
	return Info{
		Doozer:   in.Text(),
		Doozer08: in.Text(),
		Obig:     in.Text(),
		HTTP:     in.Text(),
		Hostname: in.Text(),
		Version:  in.Text(),
	}
}

// Slots returns the cluster's name and its members by slot, which is the number
// that a member has in doozer's discovery files. A vacant slot is zero.
func (m *Machine) Slots() (cluster string, slots []Member) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cluster, slices.Clone(m.slots)
}

// Info returns what a member last announced.
func (m *Machine) Info(id string) Info {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.infos[id]
}

// setMembers leaves the remaining members in their slots, and gives each new
// one the first vacant slot.
func (m *Machine) setMembers(c SetMembers) {
	if m.cluster == "" {
		m.cluster = c.Cluster
	}
	for i, old := range m.slots {
		if !slices.Contains(c.Members, old) {
			m.slots[i] = Member{}
			delete(m.infos, old.ID)
		}
	}
	for _, member := range c.Members {
		if slices.Contains(m.slots, member) {
			continue
		}
		if vacant := slices.Index(m.slots, Member{}); vacant >= 0 {
			m.slots[vacant] = member
		} else {
			m.slots = append(m.slots, member)
		}
	}
}
