package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"kvd/internal/testutil"
)

// follow starts a command that goes on printing. next returns its next line.
func (u user) follow(stdin, line string) (next func() string) {
	ctx, cancel := context.WithTimeout(u.t.Context(), testutil.Patience)
	printed, stdout := io.Pipe()
	args := append(strings.Split(line, " "), "--addr="+u.addr)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		defer stdout.Close()
		run(ctx, args, strings.NewReader(stdin), stdout, stdout)
	}()
	u.t.Cleanup(func() {
		cancel()
		printed.Close()
		<-ended
	})
	lines := bufio.NewScanner(printed)
	return func() string {
		lines.Scan()
		return lines.Text()
	}
}

func TestWatchFollowsAPathWhateverItBecomes(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	first := strings.TrimSpace(u.pipe("", "set /fresh start"))
	u.pipe("", "set /fresher/other no")
	// Each watch shows by its first line that it has started, while /fresh is a file.
	watches := map[string]func() string{
		"--initial": u.follow("", "watch --initial /fresh"),
		"--from":    u.follow("", "watch --from "+first+" fresh"),
		"WATCH":     u.follow("WATCH fresh "+first, "shell"),
		"MONITOR":   u.follow("MONITOR /fresh", "shell"),
	}
	for name, next := range watches {
		u.matches(name, next(), "#\tset\t/fresh\tstart")
	}
	u.pipe("DEL /fresh\nSET /fresh/web1 a\nSET /fresh.d no\nSET /fresh/deep/er b\n"+
		"DEL /fresh/web1\nDEL /fresh/deep/er\nSET /fresh end\nDEL /fresh", "shell")
	want := []string{
		"#\tdel\t/fresh",
		"#\tset\t/fresh/web1\ta",
		"#\tset\t/fresh/deep/er\tb",
		"#\tdel\t/fresh/web1",
		"#\tdel\t/fresh/deep/er",
		"#\tset\t/fresh\tend",
		"#\tdel\t/fresh",
	}
	for name, next := range watches {
		for _, line := range want {
			u.matches(name, next(), line)
			if t.Failed() {
				return
			}
		}
	}

	// Now the path is missing at the start. Its neighbours do not use up --count.
	u.sees("watch --json --count 4 --from "+first+" /fresh",
		`{"op":"set","path":"/fresh","rev":#,"value":"start"}
{"op":"del","path":"/fresh","rev":#}
{"op":"set","path":"/fresh/web1","rev":#,"value":"a"}
{"op":"set","path":"/fresh/deep/er","rev":#,"value":"b"}
`)
	u.sees("watch --count 1 --from "+first+" /fresh/", "#\tset\t/fresh/web1\ta\n")
	u.fails("", "watch /my_dir", exitUsage, `"/my_dir": bad path`)

	longest := "/" + strings.Repeat("x", 4095)
	u.pipe("", "set "+longest+" v")
	u.sees("watch --count 1 --from "+first+" "+longest, "#\tset\t"+longest+"\tv\n")
	u.sees("walk "+longest, longest+"\t#\tv\n")
}

func TestCommandsAndTheShellReadPathsAlike(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.sees("put --json d/a 1", `{"cas":#,"path":"/d/a"}`+"\n")
	u.sees("get d/a", "1")
	u.sees("ls d", "a\n")
	u.sees("walk d/*", "/d/a\t#\t1\n")
	u.sees("lock d/lock -- printenv KVD_LOCK_PATH", "/d/lock\n")
	u.fails("", "del -r ", exitUsage, "bad path") // an unset variable is not the root
	u.matches("the script", u.pipe(`ping
PUT dx no
TXN CHECK d/none 0 set d/sub/b -1 set DEL d/none -1
GET d/sub/b
STAT d/
GETDIR /d/
LS d
LS d/a
WALK d
WALK d/sub/
RM dx
`, "shell"), `PONG
(integer) #
(integer) #
CAS  VALUE
#   set
CAS  SIZE
-2   2
NAME
a
sub
a
sub/
a
PATH      CAS  VALUE
/d/a      #   1
/d/sub/b  #   set
PATH      CAS  VALUE
/d/sub/b  #   set
OK
`)
	if root := u.pipe("LS", "shell"); root != u.pipe("", "ls") {
		t.Errorf("LS printed %q", root)
	}
	u.fails("LS none", "shell", exitNotFound, `list "/none": not found`)
	u.fails("LS a b", "shell", exitFailure, "usage: LS [path]")
	u.sees("rm d/a", "")
	u.sees("delete -r d", "")
	u.fails("", "ls /d", exitNotFound, "not found")

	u.sees("table set shop users al c=v", "")
	u.sees("table rm shop users al", "")
	u.sees("table list", "shop\n")
}

func TestDelTakesNoStrayWordForAPath(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.pipe("SET /d/a 1\nSET /old/b 2", "shell")
	u.fails("", "del /d/a 5", exitUsage, `"5"`) // the shell and doozer take a cas there
	u.fails("", "del -r /d/my old", exitUsage, `"old"`)
	u.fails("", "del -r 0 d", exitUsage, "write --recursive=0")
	u.fails("", "del -r n d", exitUsage, "write --recursive=n")
	for _, line := range []string{"del -r .", "del -r ./d", "del ../d/a", "set ./d 1"} {
		u.fails("", line, exitUsage, "bad path") // there is no working directory
	}
	u.sees("del .hidden", "")
	u.sees("get /d/a", "1")
	u.sees("get /old/b", "2")
	u.sees("del --json d/a old/b", `{"path":"/d/a","rev":#}`+"\n"+`{"path":"/old/b","rev":#}`+"\n")
}

func TestDelPrintsOnlyWhatItDeleted(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.pipe("SET /a 1\nSET /d/b 2", "shell")
	u.sees("del --json /none", "")
	u.sees("del --json --cas 0 /none", "")
	u.sees("del --json -r /none", "")
	u.fails("", "del --json --cas 0 /a", exitConflict, "cas mismatch")
	u.fails("", "del --json /d", exitFailure, "add --recursive")
	u.sees("del --json /none /a /a", `{"path":"/a","rev":#}`+"\n")
	u.sees("del --json -r /d /d/b", `{"path":"/d/b","rev":#}`+"\n")
}

func TestOneOfSeveralRacingDelsPrintsTheDeletion(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.pipe("", "set /a 1")
	printed := make(chan string)
	const racers = 8
	for range racers {
		go func() {
			_, stdout, stderr := u.try("", "del --json /a")
			printed <- stdout + stderr
		}()
	}
	all := ""
	for range racers {
		all += <-printed
	}
	u.matches("all of them", all, `{"path":"/a","rev":#}`+"\n")
}

func TestMemberListPrintsNothingOfABadReply(t *testing.T) {
	node := fakeHTTPPort(t, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"members":[{"id":"n1"},{"id":2}]}`)
	})
	code, stdout, stderr := user{t: t}.try("", "member list --http "+node)
	if code != exitFailure || stdout != "" {
		t.Errorf("exit %d, with %q and %q", code, stdout, stderr)
	}
}
