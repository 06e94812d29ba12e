package cli

import (
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"kvd/internal/testutil"
	"kvd/proto/filecmd"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/obigclient"
)

func TestShellScript(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.matches("the script", u.pipe(`# files
set /d/a "x\ty"
GET /d/a
GET /none
WALK /d/*
DEL /d/a

KSREGISTER shop
USE shop
BEGIN
SPUT t 2 k1 1 c v 7 'k 2' 1 d nil2 nil
BEGIN
KDEL t k1
ABORT
SGETCC t nil nil nil nil 0 nil nil 0
COMMIT
SGETVALD t nil 2 k1 k3 c d
KGETRANGE none nil nil nil 0
quit
GET never
`, "shell"), `(integer) #
CAS  VALUE
#   "x\ty"
CAS  VALUE
0    (nil)
PATH  CAS  VALUE
/d/a  #   "x\ty"
OK
(integer) #
OK
OK
OK
OK
OK
OK
KEY  COLUMN  VALUE  TIME
k 2  d       nil2   (pending)
k1   c       v      1970-01-01T00:00:00.000007Z
OK
KEY  c      d
k1   v      (nil)
k3   (nil)  (nil)
(empty)
`)
}

func TestShellScriptStopsAtItsFirstError(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.fails("SET /a 1\r\n\r\nSET /a 0 2\r\nSET /a 3\r\n", "shell", exitConflict, "line 3: 605 cas mismatch")
	u.sees("get /a", "1")
	u.fails("FROB", "shell", exitFailure, `unknown command "FROB"`)
	u.fails("GET", "shell", exitFailure, "usage: GET path")
	u.fails("SET /a caf\xe9", "shell", exitFailure, "not UTF-8")
	u.fails("USE typo", "shell", exitNotFound, "KSREGISTER")
	u.fails("KSREGISTER k\nUSE k\nBEGIN\nSPUT t 1 k 1 c v nil", "shell", exitFailure, "inside a transaction")
	u.sees("table ls k", "")

	const script = "SET /a é\rSET /b é\r\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(script)
	for _, saved := range []string{utf16, "\ufeff" + script} {
		u.pipe("", "del /a /b")
		u.pipe("", "shell "+tempFile(t, saved))
		u.sees("walk /?", "/a\t#\té\n/b\t#\té\n")
	}
}

func TestShellChecksWatchesWithinATransaction(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.matches("the script",
		u.pipe("KSREGISTER k\nUSE k\nBEGIN\nKWATCH t a\nWCHECK\nCOMMIT", "shell"),
		"(integer) #\nOK\nOK\nOK\nOK\nOK\n")
	if help := u.pipe("HELP", "shell"); !strings.Contains(help, "\nWCHECK h ") {
		t.Errorf("HELP lacks WCHECK:\n%s", help)
	}
}

func TestShellKnowsThatARefusedLoadAborts(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	ctx := t.Context()
	dialer := testutil.Value(obigclient.NewDialer([]string{u.addr}, "", "", nil))
	defer dialer.Close()
	s := &shell{conn: testutil.Value(dialer.Dial(ctx, 0)), out: io.Discard}
	run := func(lines ...string) {
		t.Helper()
		for _, line := range lines {
			testutil.Must(t, s.execute(ctx, line))
		}
	}
	refuse := func(line string, wantOpen bool) {
		t.Helper()
		err := s.execute(ctx, line)
		if err == nil || s.inTransaction() != wantOpen {
			t.Fatalf("%s: %v, and the handles are %v", line, err, s.handles)
		}
	}
	chunk := strconv.Quote(string(obdump.AppendRecord(obdump.NewChunk(), cell("t", "k", "c", 1))))

	run("KSREGISTER k", "USE k", "BEGIN", "BEGIN")
	refuse(fmt.Sprintf("LOAD %d junk", s.handles[2]), false)
	run("BEGIN", "LOAD "+chunk)
	refuse("LOAD junk", false)
	run("BEGIN")
	refuse(fmt.Sprintf("LOAD %d junk", s.handles[0]), true) // not the transaction's handle
	run("COMMIT", fmt.Sprintf("LOAD %d %s", s.handles[0], chunk))
}

func TestSplitWords(t *testing.T) {
	got, err := splitWords(` a#b  'c "\n' "d\x00\"" nil "nil" '' it's`)
	want := []word{{"a#b", false}, {`c "\n`, true}, {"d\x00\"", true}, {"nil", false}, {"nil", true}, {"", true}, {"it's", false}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for line, want := range map[string]string{`"a`: "not closed", `'a`: "not closed", `"\q"`: "bad escape", `"a"b`: "space", `“a”`: "curly"} {
		if _, err := splitWords(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

// A streaming command that the shell took for a plain one would show only its first reply.
func TestShellKnowsEveryFileCommand(t *testing.T) {
	for _, command := range filecmd.Commands() {
		if command.Name == "CANCEL" || command.Name == "LOCK" { // Ctrl-C, and a name that tables share
			continue
		}
		if known := findShellCommand(command.Name); known.summary == "" || (known.mode == streams) != (command.Flow != filecmd.Prompt) {
			t.Errorf("%s is missing, or has the wrong mode", command.Name)
		}
	}
}
