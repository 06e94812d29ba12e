package cli

import (
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"kvd/internal/version"
)

// goJargon matches the errors of Go's parsers.
var goJargon = regexp.MustCompile(`strconv|time: |invalid syntax|out of range|Parse[A-Z]`)

// eachFlag calls visit with each flag of each command, and the words that name the command.
func eachFlag(cmd *cobra.Command, visit func(words []string, flag *pflag.Flag)) {
	words := strings.Fields(cmd.CommandPath())[1:]
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { visit(words, flag) })
	for _, child := range cmd.Commands() {
		eachFlag(child, visit)
	}
}

// fittingArgs returns arguments that the command accepts, so that it goes on to its variables.
func fittingArgs(words []string) string {
	cmd, _, _ := newRootCommand(io.Discard).Find(words)
	if cmd.Name() == "lock" {
		return " /a -- true"
	}
	for count := range 4 {
		if cmd.ValidateArgs(make([]string, count)) == nil {
			return strings.Repeat(" a", count)
		}
	}
	return ""
}

func TestEveryFlagAndVariableExplainsABadValue(t *testing.T) {
	root := newRootCommand(io.Discard)
	u := user{t: t}
	checked := 0
	check := func(line, source string) {
		code, _, stderr := u.try("", strings.TrimSpace(line))
		explained := strings.Contains(stderr, source) && strings.Contains(stderr, "write ")
		if code != exitUsage || !explained || goJargon.MatchString(stderr) {
			t.Errorf("kvd %s, with a bad %s: exit %d: %s", line, source, code, stderr)
		}
		checked++
	}
	eachFlag(root, func(words []string, flag *pflag.Flag) {
		if strings.HasPrefix(flag.Value.Type(), "string") {
			return
		}
		command := strings.Join(words, " ")
		for _, bad := range []string{"", "lots", "1,5", "NaN", "99999999999999999999"} {
			// With --help, a value that passes by mistake starts nothing.
			check(fmt.Sprintf("%s --%s=%s --help", command, flag.Name, bad), "--"+flag.Name)
		}
		if flag.Name == "help" || len(words) == 0 {
			return // these have no variable
		}
		variable := "KVD_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		t.Setenv(variable, "lots")
		check(command+fittingArgs(words), variable)
		t.Setenv(variable, "")
	})
	if checked < 500 {
		t.Errorf("only %d values were tried", checked)
	}
}

func TestTextThatHoldsANumberExplainsABadOne(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	data := " --data " + t.TempDir()
	for _, c := range [][2]string{
		{"", "get /a --addr :x"},
		{"", "get /a --addr doozer:?ca=:99999"},
		{"", "import :x"},
		{"SET /a x 1", "shell"},
		{"GET /a 99999999999999999999", "shell"},
		{"WATCH /a soon", "shell"},
		{"SGETVALD 1 t x 99999999999999999999 k", "shell"},
		{`SET /a "\x"`, "shell"},
	} {
		code, _, stderr := u.try(c[0], c[1])
		if code == 0 || goJargon.MatchString(stderr) {
			t.Errorf("%q: exit %d: %s", c, code, stderr)
		}
	}
	for _, line := range []string{
		"status --http :x",
		"restore --bump-revision 1e9 -" + data,
		"serve --obig-addr :x" + data,
		"serve --cluster n1=:x" + data,
		"serve --join :x" + data,
		"serve --log-level info+x" + data,
	} {
		code, _, stderr := user{t: t}.try("", line)
		if code == 0 || goJargon.MatchString(stderr) {
			t.Errorf("%s: exit %d: %s", line, code, stderr)
		}
	}
}

func TestValuesAreReadAsPeopleTypeThem(t *testing.T) {
	for _, c := range []struct{ command, flag, typed, want string }{
		{"serve", "max-store-bytes", "8GB", "8000000000"},
		{"serve", "max-store-bytes", "8 gib", "8589934592"},
		{"dev", "max-store-bytes", "8G", "8589934592"},
		{"dev", "max-store-bytes", "1.1kB", "1100"},
		{"dev", "max-store-bytes", "512Mi", "536870912"},
		{"dev", "max-store-bytes", "9223372036854775807", "9223372036854775807"},
		{"dev", "max-store-bytes", "0x1B", "27"},
		{"serve", "history", "1_000", "1000"},
		{"serve", "history", "010", "10"},
		{"set", "cas", " -1 ", "-1"},
		{"get", "timeout", "5", "5s"},
		{"status", "timeout", "0.25", "250ms"},
		{"lock", "wait", "2 Minutes", "2m0s"},
		{"lock", "wait", "1d", "24h0m0s"},
		{"lock", "kill-after", "1m30s", "1m30s"},
		{"serve", "insecure", "yes", "true"},
		{"serve", "insecure", "Off", "false"},
		{"get", "json", "ON", "true"},
		{"get", "tls", "no", "false"},
		{"get", "tls", "T", "true"},
	} {
		cmd, _, _ := newRootCommand(io.Discard).Find([]string{c.command})
		err := cmd.Flags().Set(c.flag, c.typed)
		if got := cmd.Flag(c.flag).Value.String(); err != nil || got != c.want {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
	operate(t, exitUsage, "such as 8GB", "serve", "--max-store-bytes", "90000000TB", "--help")
	operate(t, exitUsage, "such as 8GB", "serve", "--max-store-bytes", "1.5", "--help")
	operate(t, exitUsage, "from 0 to", "watch", "--from", "-1", "/a")
}

func TestAFlagThatIsSwitchedOffExcludesNoOther(t *testing.T) {
	u := newUser(t)
	t.Setenv("KVD_INITIAL", "no")
	t.Setenv("KVD_NO_WAIT", "no")
	u.sees("watch --from 1 --count 1 /ping", "#\tset\t/ping\tpong\n")
	u.sees("lock --wait 5 /l -- true", "")
	u.fails("", "watch --from 1 --initial /ping", exitUsage, "only one of")
	u.fails("", "lock --wait 5 --no-wait /l -- true", exitUsage, "only one of")
}

func TestASwitchsValueAfterASpaceIsNotTakenForAPath(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.sees("set /no/a --json true", `{"cas":#,"path":"/no/a"}`+"\n") // here it is the value
	u.fails("", "set --json yes /a", exitUsage, "write --json=yes")
	u.fails("", "del /a -r no", exitUsage, "write --recursive=no")
	u.fails("", "get --tls off /no/a", exitUsage, "write --tls=off")
	u.sees("get no/a", "true")
	operate(t, exitUsage, "write --insecure=yes", "serve", "--insecure", "yes", "--data=")
}

func TestVersionFlagPrintsWhatTheCommandDoes(t *testing.T) {
	t.Setenv("KVD_VERSION", "1.2.3") // as in many a Dockerfile
	u := user{t: t}
	got := u.pipe("", "--version")
	if got != u.pipe("", "version") || !strings.Contains(got, version.String()) {
		t.Errorf("--version printed %q", got)
	}
}
