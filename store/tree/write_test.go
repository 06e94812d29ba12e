package tree

import (
	"errors"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
)

func TestDeepPathCostsAFewLookups(t *testing.T) {
	deep := strings.Repeat("/d", 1000)
	s := plant(t, deep+"/file", deep+"/file-2", deep+"/fil", "/top", "/d-")
	for path, want := range map[string]error{
		deep + "/new":          nil,
		deep + "/files/below":  nil,
		deep + "/file-/below":  nil,
		deep + "/file/below":   kverr.ErrNotDir,
		deep + "/file-2/a/b/c": kverr.ErrNotDir,
		"/top" + deep:          kverr.ErrNotDir,
		"/a" + deep:            nil,
		deep:                   kverr.ErrIsDir,
	} {
		storetest.Update(t, s, func(b *store.Batch) {
			op := Op{Path: path, Cas: Clobber}
			if _, err := op.Evaluate(b); !errors.Is(err, want) || b.Work() > 30 {
				t.Errorf("%s: %v after work %d, want %v", strings.Replace(path, deep, "...", 1), err, b.Work(), want)
			}
		})
	}
}
