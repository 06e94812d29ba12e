package filecmd

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/store/tree"
)

// parseLine splits a request at spaces. The word "nil" is nil, and two spaces
// enclose an empty word.
func parseLine(line string) (args arguments, err error) {
	words := bytes.Split([]byte(line), []byte{' '})
	cmd := Lookup(words[0])
	if cmd == nil {
		return args, Unknown(words[0])
	}
	for i, word := range words {
		if string(word) == "nil" {
			words[i] = nil
		}
	}
	err = args.parse(cmd, words[1:])
	for _, word := range words {
		clear(word) // as a framing that reuses its buffer would
	}
	return args, err
}

func TestArguments(t *testing.T) {
	for line, want := range map[string]arguments{
		"GET /a":                       {path: "/a"},
		"get /a 7":                     {path: "/a", snapshot: 7},
		"Get /a nil":                   {path: "/a"},
		"GET /a ":                      {path: "/a"},
		"SET /a -1 ":                   {path: "/a", cas: -1, value: []byte{}},
		"SET /a 9223372036854775807 x": {path: "/a", cas: 1<<63 - 1, value: []byte("x")},
		"WATCH /** 12":                 {path: "/**", revision: 12},
		"CANCEL abc":                   {target: "abc"},
		"ELOCK /l":                     {path: "/l"},
		"TXN check /a 1 SET /b 0 DEL DEL /c -1": {ops: []tree.Op{
			{Action: tree.Check, Path: "/a", Cas: 1},
			{Action: tree.Set, Path: "/b", Value: []byte("DEL")},
			{Action: tree.Delete, Path: "/c", Cas: -1},
		}},
	} {
		if got, err := parseLine(line); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v; want %+v", line, got, err, want)
		}
	}
}

func TestBadArguments(t *testing.T) {
	for line, want := range map[string]string{
		"FETCH /a":                     `no command "FETCH"`,
		"ſET /a 0 x":                   "no command",
		"GET":                          "GET lacks its path",
		"GET nil":                      "GET lacks its path",
		"GET /a 1 2":                   "too many arguments",
		"REV 1":                        "too many arguments",
		"SET /a 0":                     "SET lacks its value",
		"SET /a 0 nil":                 "SET lacks its value",
		"SET /a  x":                    `"" is not a cas`,
		"DEL /a 9223372036854775808":   "is not a cas",
		"WATCH /a -1":                  "is not a revision",
		"DELSNAP one":                  `"one" is not a snapshot`,
		"TXN":                          "no steps",
		"TXN SET /a 0 x GET /a":        `not "GET"`,
		"TXN SET /a 0 x CHECK /a":      "CHECK lacks its cas",
		"TXN DEL /a nil SET /b 0 last": "DEL lacks its cas",
	} {
		if _, err := parseLine(line); !errors.Is(err, ErrBadRequest) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}

func TestCodes(t *testing.T) {
	for err, want := range map[error]int{
		kverr.ErrCompacted: 410, kverr.ErrUnavailable: 503, kverr.ErrUnknown: 504, kverr.ErrFull: 507,
		errors.New("anything else"): 500,
	} {
		if got := Code(fmt.Errorf("%w: with detail", err)); got != want {
			t.Errorf("%v has code %d, want %d", err, got, want)
		}
	}
}

// SHP ends a message with the value, whose presence follows from the cas.
func TestAValueComesLastAndAfterItsCas(t *testing.T) {
	for _, cmd := range Commands() {
		for _, fields := range [][]Field{cmd.Item, cmd.Result} {
			for i, field := range fields {
				if field == Value && (i != len(fields)-1 || i == 0 || fields[i-1] != Cas) {
					t.Errorf("%s replies with %v", cmd.Name, fields)
				}
			}
		}
	}
}

func FuzzArguments(f *testing.F) {
	for _, seed := range []string{"SET /a 0 x", "WATCH /** 3", "TXN CHECK /a 1 SET /b 0 x DEL /c nil"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		args, err := parseLine(line)
		if err != nil && !errors.Is(err, ErrBadRequest) || args.revision < 0 {
			t.Fatalf("got %+v, %v", args, err)
		}
	})
}
