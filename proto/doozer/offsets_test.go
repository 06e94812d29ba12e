package doozer

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// Remembered places must never change an answer, whatever is written between requests.
func TestOffsetsAreExactWhileTheTreeChanges(t *testing.T) {
	t.Parallel()
	const seed = 1
	random := rand.New(rand.NewPCG(seed, 0))
	n := start(t)
	p := n.v08()
	exists := map[string]bool{"/d/zz": true}
	n.fill(nil, "/d/zz")
	// Names with a hyphen sort differently as whole paths and as entries.
	randomPath := func() string {
		return fmt.Sprintf("/d/%02d%s", random.IntN(20), []string{"/a", "/b/c", "-x", ".y/z"}[random.IntN(4)])
	}
	var offsets [3]int // of as many clients
	for step := range 1200 {
		for range random.IntN(8) - 5 {
			path, verb := randomPath(), "SET"
			exists[path] = random.IntN(3) > 0
			if !exists[path] {
				verb = "DEL"
			}
			p.Send(fmt.Sprintf(`verb:%s path:%q rev:-1`, verb, path)).Reply()
		}
		var paths, names []string
		for path := range exists {
			if exists[path] {
				paths = append(paths, path)
			}
		}
		slices.SortFunc(paths, func(a, b string) int { return slices.Compare(strings.Split(a, "/"), strings.Split(b, "/")) })
		for _, path := range paths {
			names = append(names, strings.Split(path, "/")[2])
		}

		who := random.IntN(len(offsets))
		request, entries, reply := `verb:GETDIR path:"/d"`, slices.Compact(names), "path:%s"
		if who == 0 {
			request, entries, reply = `verb:WALK path:"/d/**"`, paths, "flags:4 rev:... path:%s value:"
		}
		offset, want := offsets[who], "err_code:RANGE"
		offsets[who] = 0
		if offset < len(entries) {
			want = fmt.Sprintf(reply, entries[offset])
			offsets[who] = offset + []int{0, 1, 1, 1, 1, 3}[random.IntN(6)]
		}
		p.Send(fmt.Sprintf("tag:%d %s offset:%d", step, request, offset)).Expect(fmt.Sprintf("tag:%d %s", step, want))
	}
}

// Passing an entry allocates its name, so allocations count the work without a
// clock: starting over at each offset would average thousands a request.
func TestListingByOffsetIsLinear(t *testing.T) {
	const size, from = 6000, 5700
	n := start(t)
	n.fill(nil, numbered("/big/%04d/file", size)...)
	n.fill(nil, numbered("/wide/%03d/file", 300)...)
	p := n.v08().Script(`verb:REV => rev:$rev`)
	call := func(format string, args ...any) string { return p.Send(fmt.Sprintf(format, args...)).Reply() }

	for name, c := range map[string]struct {
		request string
		between func(i int)
	}{
		"at a rev":  {`verb:GETDIR path:"/big" rev:$rev`, func(int) {}},
		"by a glob": {`verb:WALK path:"/big/*/f*"`, func(int) {}},
		"while entries come and go behind": {`verb:GETDIR path:"/big"`, func(i int) {
			call(`verb:%s path:"/big/0" rev:-1`, []string{"SET", "DEL"}[i%2])
		}},
		"between more subdirectories than there are cursors": {`verb:GETDIR path:"/big"`, func(i int) {
			if i%10 == 0 {
				p.Send(numbered(`verb:GETDIR path:"/wide/%03d" offset:0`, 300)...)
				for range 300 {
					p.Reply()
				}
			}
		}},
	} {
		var worst uint64
		for i := from; i < from+40; i++ {
			c.between(i)
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			if got := call("%s offset:%d", c.request, i); !strings.Contains(got, "path:") {
				t.Fatalf("%s: got %s", name, got)
			}
			runtime.ReadMemStats(&after)
			if i > from+1 {
				worst = max(worst, after.Mallocs-before.Mallocs)
			}
		}
		if worst > from/2 {
			t.Errorf("%s: one request made %d allocations", name, worst)
		}
	}
}
