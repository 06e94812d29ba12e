package machine

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"kvd/internal/version"
)

// checkDiscovery follows the files as clients do, and says where that leads nowhere.
func checkDiscovery(files map[string]string) error {
	slots := map[string]bool{}
	for name, value := range files {
		dir, base := path.Split(name)
		var needed string
		switch {
		case value == "":
			continue
		case dir == "/doozer/slot/":
			needed = "/doozer/info/" + value + "/public-addr"
		case dir == "/ctl/cal/":
			needed = "/ctl/node/" + value + "/addr"
		case dir == "/ctl/ns/local/":
			needed = "/ctl/node/" + base + "/addr"
		case strings.HasPrefix(dir, "/ctl/node/"):
			needed = dir + "addr"
		case strings.HasPrefix(dir, "/doozer/info/"):
			needed = dir + "public-addr"
		default:
			continue
		}
		if files[needed] == "" || files["/ctl/name"] == "" {
			return fmt.Errorf("%s is %q without %s or the cluster's name", name, value, needed)
		}
		if slots[dir+value] && (dir == "/doozer/slot/" || dir == "/ctl/cal/") {
			return fmt.Errorf("%s is twice in %s", value, dir)
		}
		slots[dir+value] = true
	}
	return nil
}

func TestDiscoveryFilesAreConsistentAtEveryRevision(t *testing.T) {
	const seed = 7
	rng := rand.New(rand.NewPCG(seed, seed))
	m := open(t, tempPath(t), 0)
	leader := Header{Version: version.Newest, Term: 1}
	apply(t, m, 1, seal(leader, RaiseVersion(version.Newest), SetMembers{Cluster: "local"}))
	files := map[string]string{"/ctl/name": "local"}
	mostFiles := 0
	for step := range uint64(300) {
		// A name has two ids, as after a node was replaced.
		var members []Member
		for _, i := range rng.Perm(4)[:1+rng.IntN(4)] {
			name := fmt.Sprint("n", i)
			members = append(members, Member{ID: fmt.Sprint(name, "-", rng.IntN(8)/7), Name: name})
		}
		entry := seal(leader, SetMembers{"local", members})
		if rng.IntN(4) > 0 {
			addr := fmt.Sprint("h:", step)
			origin := Header{Origin: members[0].ID, Boot: step + 1, Seq: 1}
			entry = seal(origin, Announce{Doozer: addr, Doozer08: addr, Obig: addr, Hostname: "h"})
		}
		for _, e := range apply(t, m, 1, entry).Events {
			files[e.Path] = string(e.Value)
			if e.Deleted {
				delete(files, e.Path)
			}
			if err := checkDiscovery(files); err != nil {
				t.Fatalf("seed %d, at revision %d: %v", seed, e.Rev, err)
			}
		}
		mostFiles = max(mostFiles, len(files))
	}
	if mostFiles < 30 {
		t.Errorf("there were never more than %d files", mostFiles)
	}
}

func TestFirstVersionWritesDiscoveryFilesAsTheReleaseDoes(t *testing.T) {
	m := open(t, tempPath(t), 0)
	fx := apply(t, m, 1, seal(Header{Term: 1}, SetMembers{"local", []Member{{"a", "n1"}}}))
	var got []string
	for _, e := range fx.Events {
		got = append(got, e.Path+"="+string(e.Value))
	}
	want := []string{"/ctl/cal/0=n1", "/ctl/name=local", "/doozer/slot/1=n1", "/ping=pong"}
	if !slices.Equal(got, want) {
		t.Errorf("wrote %q, want %q", got, want)
	}
}

func TestRiseOfTheVersionEmptiesASlotWithoutAnAddress(t *testing.T) {
	m := open(t, tempPath(t), 0)
	apply(t, m, 1, seal(Header{Term: 1}, SetMembers{"local", []Member{{"a", "n1"}}}))
	apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: 1}, Announce{Doozer: "h:8047"}))

	leader := Header{Version: version.Newest, Term: 1}
	events := apply(t, m, 1, seal(leader, RaiseVersion(version.Newest))).Events
	if len(events) != 1 || events[0].Path != "/ctl/cal/0" || len(events[0].Value) != 0 {
		t.Errorf("the changes are %+v, want only an empty /ctl/cal/0", events)
	}
}
