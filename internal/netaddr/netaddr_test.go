package netaddr

import (
	"strings"
	"testing"
)

func TestParseReadsAddressesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"db1:9":              "db1:9",
		" db1 : 9\r\n":       "db1:9",
		"db1":                "db1:12050",
		"db1:":               "db1:12050",
		":8046":              "127.0.0.1:8046",
		"8046":               "127.0.0.1:8046",
		"10.0.0.1:0":         "10.0.0.1:0",
		"::1":                "[::1]:12050",
		"[::1]":              "[::1]:12050",
		"[ 0:0::1 ] : 08046": "[::1]:8046",
		"fe80::1%eth0":       "[fe80::1%eth0]:12050",
	} {
		if got, err := Parse(text, "127.0.0.1", Obig); got != want || err != nil {
			t.Errorf("Parse(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		" ":            "empty",
		"http://a:1":   "without a scheme",
		"a:65536":      "0 to 65535",
		"a:http":       "0 to 65535",
		"a:1:2":        "too many colons",
		"[::1":         "[HOST]:PORT",
		"[::1]80":      "[HOST]:PORT",
		"a b:1":        "cannot hold ' '",
		"10.0.0.256:1": "not an IPv4",
		":1":           "host is missing",
		"a":            "port is missing",
	} {
		if got, err := Parse(text, "", 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) = %q, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestIsLoopback(t *testing.T) {
	for addr, want := range map[string]bool{
		"127.9.9.9:1": true, "[::1]:1": true, "LocalHost:1": true, "[::ffff:127.0.0.1]:1": true, "::1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "localhost.example.com:1": false, "10.0.0.1:1": false,
	} {
		if got := IsLoopback(addr); got != want {
			t.Errorf("IsLoopback(%q) = %v", addr, got)
		}
	}
}
