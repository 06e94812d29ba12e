package integration

import (
	"fmt"
	"strings"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/talk"
)

func TestFileSetOverOneProtocolIsReadAndWatchedOverAllOnOtherNodes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	values := []string{"", "caf\xe9 \xff", "\x00\n\r\n\xfe\x80", strings.Repeat("\x00\n\xff", 30_000)}
	var last int64
	for i, from := range talk.Files() {
		for j, value := range values {
			t.Run(fmt.Sprint(from.Name, "/", j), func(t *testing.T) {
				writes := c.Nodes[(i+j)%3]
				reads := c.Nodes[(i+j+1)%3]
				watches := c.Nodes[(i+j+2)%3]
				path := fmt.Sprintf("/over/%s/%d", from.Name, j)
				var watchers []*talk.Conn
				for _, to := range talk.Files() {
					watcher := to.Dial(t, watches, talk.Login{})
					if err := watcher.Watch(path, last+1); err != nil {
						t.Fatalf("watching over %s: %v", to.Name, err)
					}
					watchers = append(watchers, watcher)
				}
				set, err := from.Dial(t, writes, talk.Login{}).Do(talk.Request{Verb: "SET", Path: path, Value: value})
				if err != nil || set.Number <= last {
					t.Fatalf("set at revision %d after %d, %v", set.Number, last, err)
				}
				last = set.Number

				check := func(how string, got talk.Reply, err error) {
					if err != nil || got.Number != set.Number || got.Value != value {
						t.Errorf("%s: %.40q at %d, %v; want %.40q at %d", how, got.Value, got.Number, err, value, set.Number)
					}
				}
				for k, to := range talk.Files() {
					got, err := to.Dial(t, reads, talk.Login{}).Do(talk.Request{Verb: "GET", Path: path})
					check("read over "+to.Name, got, err)
					got, err = watchers[k].Next()
					check("watched over "+to.Name, got, err)
				}
			})
		}
	}
}
