package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/peterh/liner"

	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

// converse runs the prompt. Ctrl-C ends a command or a line, not the shell.
func (s *shell) converse(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(context.WithoutCancel(ctx), syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	editor := liner.NewLiner()
	defer editor.Close()
	editor.SetCtrlCAborts(true)
	editor.SetMultiLineMode(true)
	editor.SetTabCompletionStyle(liner.TabPrints)
	editor.SetWordCompleter(func(line string, cursor int) (string, []string, string) {
		before, after := string([]rune(line)[:cursor]), string([]rune(line)[cursor:])
		start := strings.LastIndexByte(before, ' ') + 1
		return before[:start], s.complete(ctx, strings.Fields(before[:start]), before[start:]), after
	})
	defer keepHistory(editor)()

	fmt.Fprintln(s.out, "Type HELP for the commands, Tab to complete, Ctrl-D to leave.")
	for {
		line, err := interruptibly(ctx, func() (string, error) { return editor.Prompt(s.prompt()) })
		switch {
		case errors.Is(err, liner.ErrPromptAborted):
			continue
		case errors.Is(err, io.EOF):
			fmt.Fprintln(s.out)
			return nil
		case err != nil:
			return err
		case strings.TrimSpace(line) != "" && line[0] != ' ':
			editor.AppendHistory(line)
		}
		commandCtx, done := signal.NotifyContext(ctx, os.Interrupt)
		err = s.execute(commandCtx, line)
		done()
		switch {
		case errors.Is(err, errQuit):
			return nil
		case errors.Is(err, context.Canceled) && !errors.Is(err, kverr.ErrUnknown):
			fmt.Fprintln(s.out)
		case err != nil:
			fmt.Fprintln(s.out, "(error)", printable(err.Error()))
		}
	}
}

func (s *shell) prompt() string {
	prompt := s.conn.Addr()
	if len(s.handles) > 0 {
		prompt += " " + printable(s.keyspace) + strings.Repeat(" (txn)", len(s.handles)-1)
	}
	return prompt + "> "
}

// keepHistory loads ~/.kvd_history and returns the function that saves it. A
// shell without a home directory works all the same.
func keepHistory(editor *liner.State) (save func()) {
	home, err := os.UserHomeDir()
	if err != nil {
		return func() {}
	}
	file := filepath.Join(home, ".kvd_history")
	saved, _ := os.ReadFile(file)
	for line := range strings.Lines(string(saved)) {
		editor.AppendHistory(strings.TrimSuffix(line, "\n"))
	}
	return func() {
		var history bytes.Buffer
		if _, err := editor.WriteHistory(&history); err == nil {
			_ = os.WriteFile(file, history.Bytes(), 0o600)
		}
	}
}

// complete returns the ways to finish the word that follows earlier.
func (s *shell) complete(ctx context.Context, earlier []string, typed string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	var command shellCommand
	if len(earlier) > 0 {
		command = findShellCommand(strings.ToUpper(earlier[0]))
	}
	var choices []string
	switch first := len(earlier) == 1; {
	case len(earlier) == 0 || command.name == "HELP":
		typed = strings.ToUpper(typed)
		for _, command := range shellCommands {
			choices = append(choices, command.name+" ")
		}
	case strings.HasPrefix(typed, "/"):
		choices = s.completePath(ctx, typed)
	case first && (strings.HasPrefix(command.args, "path") || strings.HasPrefix(command.args, "glob")):
		choices = s.completePath(ctx, "/")
	case first && (command.name == "USE" || command.name == "KSGET"):
		choices = s.listNames(ctx, obigclient.Text("KSLIST"))
	case first && len(s.handles) > 0 && strings.HasPrefix(command.args, "h table"):
		choices = s.listNames(ctx, obigclient.Text("TLIST"), obigclient.Int(s.handles[0]))
	}
	return slices.DeleteFunc(choices, func(choice string) bool { return !strings.HasPrefix(choice, typed) })
}

func (s *shell) listNames(ctx context.Context, request ...obigclient.Arg) (names []string) {
	reply, _ := s.conn.Do(ctx, obigclient.Read, request...)
	for _, element := range reply.Elements {
		name := printable(string(element))
		if name == "" || name == "nil" || strings.ContainsAny(name, " '") {
			name = strconv.Quote(string(element))
		}
		names = append(names, name+" ")
	}
	return names
}

func (s *shell) completePath(ctx context.Context, typed string) (paths []string) {
	dir, _ := path.Split(typed)
	names := s.conn.Open(obigclient.Pause, obigclient.Text("GETDIR"), obigclient.Text(trimDir(dir)))
	defer names.Close()
	for {
		reply, err := names.Next(ctx)
		if err != nil {
			break
		}
		fields := reply.Fields()
		if path := dir + fields.Text(); strings.HasPrefix(path, typed) {
			paths = append(paths, path)
		}
	}
	if len(paths) != 1 {
		return paths
	}
	reply, _ := s.conn.Do(ctx, obigclient.Read, obigclient.Text("STAT"), obigclient.Text(paths[0]))
	if fields := reply.Fields(); fields.Int() < 0 {
		return []string{paths[0] + "/"}
	}
	return []string{paths[0] + " "}
}
