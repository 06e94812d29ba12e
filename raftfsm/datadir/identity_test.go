package datadir

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"kvd/internal/testutil"
)

func writeIdentity(t *testing.T, d *Dir, text string) {
	t.Helper()
	testutil.Must(t, os.WriteFile(filepath.Join(d.Path, "node.json"), []byte(text), 0o600))
}

func TestEveryNewDirectoryGetsAnInstanceOfItsOwn(t *testing.T) {
	d := open(t, t.TempDir())
	id := testutil.Value(d.Identity())
	other := testutil.Value(open(t, t.TempDir()).Identity())
	if id.Name != "" || id.Instance == "" || id.Instance == other.Instance {
		t.Errorf("two new directories have the identities %+v and %+v", id, other)
	}
	if IsDataDir(d.Path) {
		t.Error("the directory counts as a node's before its identity is saved")
	}
}

func TestIdentitySurvivesARestart(t *testing.T) {
	d := open(t, t.TempDir())
	want := testutil.Value(d.Identity())
	testutil.Must(t, d.Save(want))
	want.Name = "n1"
	want.Cluster = "c"
	want.Founders = []Founder{{ID: "n1/x", Addr: "host:1"}}
	want.Prepared = true
	want.Admitted = true
	want.Boots = 7
	testutil.Must(t, d.Save(want))
	testutil.Must(t, d.Close())
	wantFiles(t, d.Path, "node.json")

	got := testutil.Value(open(t, d.Path).Identity())
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestIdentityOfVersion1IsRead(t *testing.T) {
	d := open(t, t.TempDir())
	writeIdentity(t, d, `{"version": 1, "name": "n1", "instance": "abc", "cluster": "c",
		"founders": [{"id": "n1/abc", "addr": "host:1"}],
		"prepared": true, "admitted": true, "boots": 7}`)
	want := Identity{
		Version:  1,
		Name:     "n1",
		Instance: "abc",
		Cluster:  "c",
		Founders: []Founder{{ID: "n1/abc", Addr: "host:1"}},
		Prepared: true,
		Admitted: true,
		Boots:    7,
	}
	got := testutil.Value(d.Identity())
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got.ID() != "n1/abc" || NameOf(got.ID()) != "n1" {
		t.Errorf("the id is %q, with the name %q", got.ID(), NameOf(got.ID()))
	}
}

func TestDamagedIdentityIsReportedByName(t *testing.T) {
	for name, text := range map[string]string{
		"empty":       ``,
		"cut short":   `{"version": 1, "instance": "ab`,
		"wrong type":  `{"version": 1, "instance": "abc", "boots": "many"}`,
		"no version":  `{"instance": "abc"}`,
		"no instance": `{"version": 1, "name": "n1"}`,
	} {
		t.Run(name, func(t *testing.T) {
			d := open(t, t.TempDir())
			writeIdentity(t, d, text)
			_, err := d.Identity()
			wantDamage(t, err, filepath.Join(d.Path, "node.json"))
		})
	}
}

func TestNewerIdentityIsRefusedByName(t *testing.T) {
	for name, text := range map[string]string{
		"same fields":  `{"version": 3, "instance": "abc"}`,
		"other fields": `{"instance": {"random": "abc"}, "version": 3}`,
	} {
		t.Run(name, func(t *testing.T) {
			d := open(t, t.TempDir())
			writeIdentity(t, d, text)
			_, err := d.Identity()
			wantError(t, err, "node.json has format version 3, and this kvd reads up to 2")
		})
	}
}
