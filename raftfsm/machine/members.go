package machine

import (
	"cmp"
	"slices"

	"kvd/internal/codec"
	"kvd/store"
)

// Member is a node of the cluster. ID is also its origin.
type Member struct{ ID, Name string }

// Info is what a node says of itself. An address is empty if that port is off.
type Info struct {
	Doozer, Doozer08, Obig, HTTP string
	Hostname, Version            string
}

func (i Info) append(buf []byte) []byte {
	return appendTexts(buf, i.Doozer, i.Doozer08, i.Obig, i.HTTP, i.Hostname, i.Version)
}

func readInfo(in *codec.Reader) Info {
	return Info{in.Text(), in.Text(), in.Text(), in.Text(), in.Text(), in.Text()}
}

// Slots returns the cluster's name and its members by slot. A vacant slot is zero.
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

// setMembers leaves members in their slots and gives a new one the first vacancy.
func (m *Machine) setMembers(b *store.Batch, c SetMembers) {
	m.cluster = cmp.Or(m.cluster, c.Cluster)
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
	m.publish(b)
}
