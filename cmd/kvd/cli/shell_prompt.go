package cli

import (
	"bytes"
	"cmp"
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

// runPrompt reads commands from a person, with line editing, until Ctrl-D or QUIT. It
// prints a command's error and goes on.
func (s *shell) runPrompt(ctx context.Context) error {
	// Ctrl-C ends the caller's context, but here it ends only a command or a line.
	ctx, stop := signal.NotifyContext(context.WithoutCancel(ctx), syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	editor := liner.NewLiner()
	defer editor.Close()
	editor.SetCtrlCAborts(true)
	editor.SetMultiLineMode(true)
	editor.SetTabCompletionStyle(liner.TabPrints)
	editor.SetWordCompleter(func(line string, cursor int) (string, []string, string) {
		runes := []rune(line) // the cursor counts runes
		before := string(runes[:cursor])
		after := string(runes[cursor:])
		wordStart := strings.LastIndexByte(before, ' ') + 1
		earlier := before[:wordStart]
		choices := s.complete(ctx, strings.Fields(earlier), before[wordStart:])
		return earlier, choices, after
	})
	saveHistory := loadHistory(editor)
	defer saveHistory()

	s.cluster.labelOfConn(ctx, s.conn).write(s.out)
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
		}
		// As in bash, a leading space keeps a line out of the history.
		if strings.TrimSpace(line) != "" && line[0] != ' ' {
			editor.AppendHistory(line)
		}
		commandCtx, stopCommand := signal.NotifyContext(ctx, os.Interrupt)
		err = s.execute(commandCtx, line)
		stopCommand()
		switch {
		case errors.Is(err, errQuit):
			return nil
		case errors.Is(err, context.Canceled) && !errors.Is(err, kverr.ErrUnknown):
			// Ctrl-C needs no message, unless it leaves the outcome of a write unknown.
			fmt.Fprintln(s.out)
		case err != nil:
			fmt.Fprintln(s.out, "(error)", printable(err.Error()))
		}
	}
}

// prompt shows the node, the keyspace of USE, and a mark for each open transaction.
func (s *shell) prompt() string {
	prompt := s.conn.Addr()
	if s.usingKeyspace() {
		prompt += " " + printable(s.keyspace) + strings.Repeat(" (txn)", len(s.handles)-1)
	}
	return prompt + "> "
}

// loadHistory loads ~/.kvd_history and returns the function that saves it. A
// shell without a home directory works all the same.
func loadHistory(editor *liner.State) (save func()) {
	home, err := os.UserHomeDir()
	if err != nil {
		return func() {}
	}
	file := filepath.Join(home, ".kvd_history")
	saved, _ := os.ReadFile(file) // a first run has none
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

// complete returns the ways to finish typed, the word that follows the earlier ones
// of its line. A choice that is a whole word ends in a space.
func (s *shell) complete(ctx context.Context, earlier []string, typed string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	var command shellCommand
	if len(earlier) > 0 {
		command = findShellCommand(strings.ToUpper(earlier[0]))
	}
	firstArg := len(earlier) == 1
	form := strings.TrimPrefix(command.args, "[")
	takesPath := strings.HasPrefix(form, "path") || strings.HasPrefix(form, "glob")
	var choices []string
	switch {
	case len(earlier) == 0 || command.name == "HELP":
		typed = strings.ToUpper(typed)
		for _, command := range shellCommands {
			choices = append(choices, command.name+" ")
		}
	case strings.HasPrefix(typed, "/"):
		choices = s.completePath(ctx, typed)
	case firstArg && takesPath:
		choices = s.completePath(ctx, cmp.Or(typed, "/"))
	case firstArg && (command.name == "USE" || command.name == "KSGET"):
		choices = s.listNames(ctx, obigclient.Text("KSLIST"))
	case firstArg && s.usingKeyspace() && strings.HasPrefix(command.args, "h table"):
		choices = s.listNames(ctx, obigclient.Text("TLIST"), obigclient.Int(s.handles[0]))
	}
	return slices.DeleteFunc(choices, func(choice string) bool {
		return !strings.HasPrefix(choice, typed)
	})
}

// listNames returns the names in the reply to request, quoted where splitWords would
// not read them back as they are. After a failure there are none.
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

// completePath returns the entries of a directory whose paths start with typed. If
// there is only one, it ends in a slash for a directory and in a space for a file.
func (s *shell) completePath(ctx context.Context, typed string) (paths []string) {
	dir, _ := path.Split(typed)
	names, _ := s.namesIn(ctx, trimDir(cmp.Or(dir, "/"))) // after a failure there are none
	for _, name := range names {
		if strings.HasPrefix(dir+name, typed) {
			paths = append(paths, dir+name)
		}
	}
	if len(paths) != 1 {
		return paths
	}
	entry, _ := s.stat(ctx, withSlash(paths[0]))
	return []string{paths[0] + cmp.Or(entry.suffix(), " ")}
}
