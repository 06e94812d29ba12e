package cli

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"kvd/cmd/kvd/server"
	"kvd/cmd/kvd/server/servertest"
)

// user runs client commands against a node of its own.
type user struct {
	t    *testing.T
	node *server.Server
	addr string
}

func newUser(t *testing.T, adjust ...func(*server.Options)) user {
	node := servertest.Start(t, adjust...)
	return user{t: t, node: node, addr: node.Addr(server.Obig)}
}

// try runs a command line, whose words are separated by single spaces.
func (u user) try(stdin, line string) (code int, stdout, stderr string) {
	args := strings.Split(line, " ")
	if u.addr != "" {
		args = append([]string{args[0], "--addr=" + u.addr}, args[1:]...)
	}
	var out, errOut bytes.Buffer
	code = run(u.t.Context(), args, strings.NewReader(stdin), &out, &errOut)
	return code, out.String(), errOut.String()
}

func (u user) pipe(stdin, line string) string {
	u.t.Helper()
	code, stdout, stderr := u.try(stdin, line)
	if code != 0 {
		u.t.Fatalf("kvd %s: exit %d: %s", line, code, stderr)
	}
	return stdout
}

// sees runs a command line and compares its output with want, in which # stands for any number.
func (u user) sees(line, want string) {
	u.t.Helper()
	u.matches(line, u.pipe("", line), want)
}

func (u user) matches(what, got, want string) {
	u.t.Helper()
	if !regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), "#", `\d+`) + "$").MatchString(got) {
		u.t.Errorf("%s printed\n%s\nwant\n%s", what, got, want)
	}
}

func (u user) fails(stdin, line string, wantCode int, wantText string) {
	u.t.Helper()
	code, _, stderr := u.try(stdin, line)
	if code != wantCode || !strings.Contains(stderr, wantText) || strings.Count(stderr, "\n") != 1 {
		u.t.Errorf("kvd %s: exit %d, %q; want %d, one line with %q", line, code, stderr, wantCode, wantText)
	}
}

func tempFile(t *testing.T, contents string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFileCommands(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	const binary = "\x00\x1b[2J\r\n\xff\n"
	first := strings.TrimSpace(u.pipe(binary, "set /d/binary"))
	u.sees("set --json /d/sub/text héllo\u009b", `{"cas":#,"path":"/d/sub/text"}`+"\n")
	if got := u.pipe("", "get /d/binary"); got != binary {
		t.Errorf("got %q", got)
	}
	u.sees("get --json /d/binary", `{"cas":`+first+`,"path":"/d/binary","value_base64":"ABtbMkoNCv8K"}`+"\n")
	u.sees("get --json /d/sub/text", `{"cas":#,"path":"/d/sub/text","value":"héllo\u009b"}`+"\n")
	u.sees("ls /d/", "binary\nsub/\n")
	u.sees("ls -l /d/binary", "binary\t"+first+"\t9\n")
	u.sees("walk /d", "/d/binary\t#\t"+`"\x00\x1b[2J\r\n\xff\n"`+"\n/d/sub/text\t#\t"+`"héllo\u009b"`+"\n")
	u.sees("del --cas "+first+" /d/binary", "")
	u.sees("watch --count 2 --from "+first+" /d/b*", first+"\tset\t/d/binary\t"+`"\x00\x1b[2J\r\n\xff\n"`+"\n#\tdel\t/d/binary\n")
	u.sees("del -r --json /d/", `{"path":"/d/sub/text","rev":#}`+"\n")
	u.fails("", "ls /d", exitNotFound, "not found")
}

func TestFailuresAreOneLineAndAnExitCode(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.pipe("", "set /d/file 1")
	u.fails("", "get /none", exitNotFound, `get "/none": not found`)
	u.fails("", "get /d", exitFailure, "is a directory")
	u.fails("", "get my_file", exitUsage, "bad path")
	u.fails("", "get", exitUsage, "usage: kvd get PATH")
	u.fails("", "get --nope /a", exitUsage, "unknown flag")
	u.fails("", "get --addr a:b /a", exitUsage, "--addr")
	u.fails("", "set --cas 0 /d/file 2", exitConflict, "cas mismatch")
	u.fails("", "set /ctl/name x", exitDenied, "permission denied")
	u.fails(strings.Repeat("x", 4<<20+1), "set /big", exitFailure, "at most 4.0 MiB")
	u.fails("", "del /d /d/file", exitFailure, "add --recursive")
	u.fails("", "del -r /", exitUsage, "server's own")
	u.fails("", "table frob", exitUsage, "")
	u.fails("", "lock /l true", exitUsage, "PATH -- COMMAND")
	u.fails("", "lock /l -- /no/such/command", exitNoCommand, "no such file")
	u.sees("get /d/file", "1")
	u.addr = u.node.Addr(server.Peer)
	u.fails("", "get --timeout 200ms /d/file", exitUnavailable, u.addr)
}

func TestPathsComplete(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	for _, path := range []string{"/d/abc", "/d/abd/e", "/d/x"} {
		u.pipe("", "set "+path+" 1")
	}
	addr := u.addr
	u.addr = ""
	u.sees("__complete get --addr "+addr+" /d/ab", "/d/abc\n/d/abd/\n:6\n")
	u.sees("__complete get --addr "+addr+" d/ab", "d/abc\nd/abd/\n:6\n")
}

func TestTerminalGetsNoControlCharacters(t *testing.T) {
	for stored, want := range map[string]string{
		"two\n\tlines": "two\n\tlines", `{"a": "é"}`: `{"a": "é"}`,
		"a\rb": `"a\rb"`, "\x1b]0;x\a": `"\x1b]0;x\a"`, "\u202eevil": `"\u202eevil"`, "\x9b": `"\x9b"`,
	} {
		if got := printableLines(stored); got != want {
			t.Errorf("%q is shown as %s", stored, got)
		}
	}
}

func TestTableCommands(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.fails("", "table del shop users al", exitNotFound, `keyspace "shop"`)
	u.pipe("\xff\n", "table put shop users al mail=a=b --stdin photo")
	for _, key := range []string{"amy", "a\xff", "bo"} {
		u.pipe("", "table put shop users "+key+" mail=")
	}
	u.sees("table get shop users al", "mail\ta=b\nphoto\t"+`"\xff\n"`+"\n")
	if got := u.pipe("", "table get shop users al photo"); got != "\xff\n" {
		t.Errorf("got %q", got)
	}
	u.sees("table scan shop users mail --prefix a --reverse --limit 2", `"a\xff"`+"\tmail\t\namy\tmail\t\n")
	u.sees("table scan shop users --prefix a\xff --json", `{"columns":[{"name":"mail","time":"#-#-#T#:#:#.#Z","value":""}],"key_base64":"Yf8="}`+"\n")
	u.sees("table ls", "shop\n")
	u.sees("table ls shop", "users\n")
	u.sees("table del shop users al", "")
	u.fails("", "table get shop users al", exitNotFound, "not found")
	u.fails("", "table put shop users al mail", exitUsage, "COLUMN=VALUE")
}

func TestDumpLoadsBackTheSameAndADamagedOneLoadsNothing(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	for i := range 12 {
		u.pipe(strings.Repeat("\xfe", 70000), fmt.Sprintf("table put shop t%d k%d --stdin c", i%2, i))
	}
	file := filepath.Join(t.TempDir(), "dump")
	u.pipe("", "dump shop "+file)
	u.pipe("", "load copy "+file)
	dump := u.pipe("", "dump shop -")
	if len(dump) < 12*70000 || u.pipe("", "dump copy -") != dump {
		t.Error("the copy dumps differently")
	}
	u.pipe(u.pipe("", "dump shop --table t1 -"), "load part -")
	u.fails(dump[:len(dump)-1], "load damaged -", exitFailure, "nothing was loaded")
	u.fails("", "dump shop --table typo -", exitNotFound, `table "typo"`)
	u.sees("table ls", "copy\npart\nshop\n")
	u.sees("table ls part", "t1\n")
}

func TestImportCopiesATreeAndOverwritesOnlyOnRequest(t *testing.T) {
	t.Parallel()
	source, u := newUser(t), newUser(t)
	script := "TXN SET /top -1 '' SET /a/b/c -1 \"\\x00\\xff\""
	for i := range txnFiles + 100 {
		script += fmt.Sprintf(" SET /many/%d -1 %d", i, i)
	}
	source.pipe(script, "shell")
	from := source.node.Addr(server.Doozer08)

	u.pipe("", "set /top mine")
	u.fails("", "import "+from, exitConflict, "/top exists")
	u.fails("", "get /a/b/c", exitNotFound, "")
	u.fails("", "import "+from+" /typo", exitNotFound, "/typo")
	u.sees("import --json doozer:?ca="+from+" /a", `{"imported":1,"left_out":[],"source_rev":#,"unchanged":0}`+"\n")
	u.sees("import --json --overwrite "+from, `{"imported":1101,"left_out":["/ctl"],"source_rev":#,"unchanged":1}`+"\n")
	u.sees("walk /a", "/a/b/c\t#\t"+`"\x00\xff"`+"\n")
	u.sees("get /top", "")
	u.sees("get /many/1099", "1099")
}

func TestEveryWayToGiveAPassword(t *testing.T) {
	u := newUser(t, func(o *server.Options) {
		o.AuthFile = tempFile(t, `[{"role": "app", "password": "pä ss", "perms": ["Full_access"]},
			{"role": "viewer", "password": "look", "perms": ["Read_only"]}]`)
	})
	u.fails("", "get /a", exitDenied, "a password is needed")
	u.fails("", "get /a --password-file "+tempFile(t, "wrong"), exitDenied, "wrong role or password")
	u.fails("", "get /a --password-file "+tempFile(t, "app\npä ss\n"), exitFailure, "one line")
	u.pipe("", "set /a 1 --role app --password-file "+tempFile(t, "\ufeffpä ss\r\n"))

	uri := "doozer:?ca=" + u.node.Addr(server.Doozer08) + "&sk=look"
	u.addr = ""
	t.Setenv("DOOZER_URI", uri)
	u.sees("get /a", "1")
	u.fails("", "set /a 2", exitDenied, "permission denied")

	t.Setenv("KVD_ADDR", u.node.Addr(server.Obig))
	t.Setenv("KVD_PASSWORD", "pä ss")
	u.sees("set /a 2", "#\n")
	t.Setenv("KVD_TIMEOUT", "soon")
	u.fails("", "get /a", exitUsage, "KVD_TIMEOUT")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	cert := tempFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})))
	u := newUser(t, func(o *server.Options) {
		o.TLSCert, o.TLSKey = cert, tempFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	})
	u.pipe("", "set /a 1 --tls-ca "+cert)
	u.fails("", "get /a --tls", exitFailure, "certificate")
	u.fails("", "get /a --timeout 500ms", exitUnavailable, "does it want TLS")
	u.addr = "doozer:?ca=" + u.node.Addr(server.Doozer08)
	u.sees("get /a --tls-ca "+cert, "1")
}
