package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRead(t *testing.T) {
	for name, c := range map[string]struct{ saved, problem string }{
		"plain":            {saved: "aé\nb"},
		"trailing newline": {saved: "aé\nb\n\n"},
		"CRLF and mark":    {saved: "\ufeffaé\r\nb \r\n"},
		"CR and Ctrl-Z":    {saved: "aé\rb\r\x1a"},
		"UTF-16LE":         {saved: "\xff\xfea\x00\xe9\x00\r\x00\n\x00b\x00"},
		"UTF-16BE":         {saved: "\xfe\xff\x00a\x00\xe9\x00\n\x00b"},
		"UTF-16 unmarked":  {saved: "a\x00\xe9\x00\n\x00b\x00"},
		"UTF-32LE":         {saved: "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00b\x00\x00\x00"},
		"code page":        {"a\r\nb\xe9", "line 2 is not UTF-8"},
		"binary":           {"ab\x00", "line 1 is not UTF-8"},
		"cut UTF-16":       {"\xff\xfea\x00b", "damaged UTF-16"},
	} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(c.saved), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := Read(path)
		if c.problem == "" && (err != nil || string(got) != "aé\nb") {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
		if c.problem != "" && (err == nil || !strings.Contains(err.Error(), c.problem) || !strings.Contains(err.Error(), path)) {
			t.Errorf("%s: got %v, want the path and %q", name, err, c.problem)
		}
	}
}

func TestReadRefusesAnEndlessFile(t *testing.T) {
	if _, err := Read("/dev/zero"); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("got %v", err)
	}
}
