package wal

import (
	"bytes"
	"os"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
)

func survey(t *testing.T, dir string) *Survey {
	t.Helper()
	v, err := Inspect(dir)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = v.Close() })
	return v
}

func TestSurveyNeverLosesAnEntryInSilence(t *testing.T) {
	l := written(t)
	for number := range uint64(2) {
		path := segmentPath(l.dir, number+1)
		intact := testutil.Value(os.ReadFile(path))
		file := testutil.Value(os.OpenFile(path, os.O_WRONLY, 0))
		defer file.Close()
		for offset, b := range intact {
			testutil.Value(file.WriteAt([]byte{b ^ 0x40}, int64(offset)))
			v := testutil.Value(Inspect(l.dir))
			complained := len(v.Damage) > 0 || v.Torn
			if v.Reach(0) < 6 && !complained {
				t.Errorf("%s, byte %d: entries are lost without a complaint", path, offset)
			}
			if v.Last() < 6 && !v.EndUnknown {
				t.Errorf("%s, byte %d: the log seems to end at %d", path, offset, v.Last())
			}
			if len(v.entries) < 5 {
				t.Errorf("%s, byte %d: only %d entries were found", path, offset, len(v.entries))
			}
			testutil.Must(t, v.Close())
			testutil.Value(file.WriteAt([]byte{b}, int64(offset)))
		}
	}
}

func TestSurveyAndOpenAgreeOnWhatIsDamaged(t *testing.T) {
	for name, change := range map[string]func([]byte) []byte{
		"whole":     func(data []byte) []byte { return data },
		"early":     spoil("alpha"),
		"file end":  spoil("charlie"),
		"late":      spoil("delta"),
		"torn":      spoil("echo"),
		"truncated": func(data []byte) []byte { return data[:len(data)-2] },
		"zeroed":    func(data []byte) []byte { clear(data[headerSize:]); return data },
		"removed":   nil,
	} {
		for number := range uint64(2) {
			l := written(t)
			path := segmentPath(l.dir, number+1)
			if change == nil {
				testutil.Must(t, os.Remove(path))
			} else {
				edit(t, path, change)
			}
			v := survey(t, l.dir)
			_, err := reopen(t, l)
			if (err == nil) != (len(v.Damage) == 0) {
				t.Errorf("%s, %s: the survey finds %v, and Open %v", name, path, v.Damage, err)
			}
		}
	}
}

func TestSurveyDoesNotJoinEntriesThatALostOneMayHaveReplaced(t *testing.T) {
	l := create(t, 4096)
	for _, e := range []*raft.Log{
		{Index: 1, Term: 1}, {Index: 2, Term: 1, Data: []byte("replaced")},
		{Index: 2, Term: 2, Data: []byte("lost")}, {Index: 3, Term: 2, Data: []byte("later")},
	} {
		testutil.Must(t, l.Append([]*raft.Log{e}))
	}
	if reach := survey(t, l.dir).Reach(0); reach != 3 {
		t.Fatalf("the whole log reaches %d", reach)
	}
	edit(t, segmentPath(l.dir, 1), spoil("lost"))
	v := survey(t, l.dir)
	if v.Reach(0) != 2 || v.Reach(2) != 3 {
		t.Errorf("from 0 the log reaches %d, and from 2 it reaches %d", v.Reach(0), v.Reach(2))
	}
	if got := testutil.Value(v.Get(3)); !bytes.Equal(got.Data, []byte("later")) {
		t.Errorf("entry 3 is %q", got.Data)
	}
}
