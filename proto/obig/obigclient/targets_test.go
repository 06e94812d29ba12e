package obigclient

import (
	"reflect"
	"strings"
	"testing"
)

func TestParseTargets(t *testing.T) {
	for text, want := range map[string][]Target{
		" ":              {{Addr: "127.0.0.1:12050"}},
		"a, b:1 ,::1,":   {{Addr: "a:12050"}, {Addr: "b:1"}, {Addr: "[::1]:12050"}},
		":8046,a:18046":  {{Addr: "127.0.0.1:8046", Doozer08: true}, {Addr: "a:18046"}},
		"doozer:12050":   {{Addr: "doozer:12050"}},
		"doozer:?ca=a:9": {{Addr: "a:9", Doozer08: true}},
		" doozer:?ca=a&sk=x%26y,z&ca=[::1]&un=1\r": {{"a:8046", true, "x&y,z"}, {"[::1]:8046", true, "x&y,z"}},
	} {
		if got, err := ParseTargets([]string{text}, 12050); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestBadURIDoesNotShowItsSecret(t *testing.T) {
	for _, text := range []string{
		"doozer:?sk=hunter2", "doozer:?ca=a&sk=hunter2%", "doozer:?ca=a;sk=hunter2", "doozer:?ca=a:1?sk=hunter2", "doozer://?ca=a&sk=hunter2",
	} {
		if _, err := ParseTargets([]string{text}, 12050); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
