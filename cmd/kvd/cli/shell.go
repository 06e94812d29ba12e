package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"kvd/client"
	"kvd/internal/limits"
	"kvd/proto/obig/obigclient"
	"kvd/proto/obig/textframe"
)

var errQuit = errors.New("quit")

func newShellCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "shell [SCRIPT]",
		Short: "Type commands of the text protocol at a prompt",
		Long: "Type commands of the text protocol at a prompt, with history and completion; HELP lists them.\n" +
			"A script, from a file or a pipe, stops at its first error.",
		Example: `  kvd shell
  printf 'SET /greeting hello\nGET /greeting\n' | kvd shell`,
		Args: arguments(0, 1),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in := cmd.InOrStdin()
		if script := optionalArgument(args, "-"); script != "-" {
			file, err := os.Open(script)
			if err != nil {
				return err
			}
			defer file.Close()
			in = file
		}
		return cluster.useText(cmd.Context(), func(dialer *obigclient.Dialer, conn *obigclient.Conn) error {
			s := &shell{cluster: cluster, dialer: dialer, conn: conn, out: cmd.OutOrStdout(), notes: cmd.ErrOrStderr()}
			if isTerminal(in) && isTerminal(s.out) {
				return s.converse(cmd.Context())
			}
			return s.runScript(cmd.Context(), in)
		})
	}
	return cmd
}

// shell sends typed commands on one connection, which holds their handles.
type shell struct {
	cluster    *remote
	dialer     *obigclient.Dialer
	conn       *obigclient.Conn
	out, notes io.Writer

	// After USE: the keyspace, its handle, and that of each open transaction.
	keyspace string
	handles  []int64
}

// runScript runs each line as it arrives, so that a program can drive the shell.
func (s *shell) runScript(ctx context.Context, in io.Reader) error {
	lines := bufio.NewScanner(transform.NewReader(in, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, limits.Frame)
	lines.Split(splitLines())
	for number := 1; ; number++ {
		more, err := interruptibly(ctx, func() (bool, error) { return lines.Scan(), lines.Err() })
		switch {
		case err != nil:
		case !more:
			err = errQuit
		case !utf8.Valid(lines.Bytes()) || slices.Contains(lines.Bytes(), 0):
			err = errors.New(`not UTF-8 text; save the script as UTF-8, and write other bytes as "\xff"`)
		default:
			err = s.execute(ctx, lines.Text())
		}
		if errors.Is(err, errQuit) && len(s.handles) > 1 {
			return errors.New("the script ended inside a transaction, which was aborted; add COMMIT")
		} else if errors.Is(err, errQuit) {
			return nil
		} else if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
}

func (s *shell) execute(ctx context.Context, line string) error {
	words, err := splitWords(line)
	if err != nil || len(words) == 0 {
		return err
	}
	name, args := strings.ToUpper(words[0].text), words[1:]
	switch name {
	case "QUIT", "EXIT":
		return errQuit
	case "HELP":
		return printShellHelp(s.out, args)
	}
	if err := s.reconnect(ctx); err != nil {
		return err
	}
	command := findShellCommand(name)
	if name == "USE" {
		err = s.use(ctx, args)
	} else {
		err = s.send(ctx, command, args)
	}
	var code obigclient.Code
	if errors.As(err, &code) {
		return command.explain(code, len(s.handles) > 0)
	}
	return err
}

// reconnect replaces a lost connection. A command that was meant for a lost
// transaction must not run outside it, so that is an error.
func (s *shell) reconnect(ctx context.Context) error {
	select {
	case <-s.conn.Unhealthy():
	default:
		return nil
	}
	if _, err := s.conn.Do(ctx, obigclient.Read, obigclient.Text("REV")); err == nil || ctx.Err() != nil {
		return err
	}
	conn, err := s.cluster.connectText(ctx, s.dialer)
	if err != nil {
		return err
	}
	handles := s.handles
	if len(handles) > 0 {
		handle, err := existingKeyspace(ctx, conn, s.keyspace)
		if err != nil {
			conn.Close()
			return err
		}
		s.handles = []int64{handle}
	}
	s.conn.Close()
	s.conn = conn
	fmt.Fprintf(s.notes, "Reconnected, to %s. Earlier handles and snapshots are gone.\n", conn.Addr())
	if len(handles) > 1 {
		return &exitError{exitUnavailable, errors.New("the transaction was lost with its connection; this command was not sent")}
	}
	return nil
}

func (s *shell) use(ctx context.Context, args []word) error {
	if len(args) > 1 {
		return obigclient.Code(400)
	}
	if len(s.handles) > 1 {
		return errors.New("a transaction is open; COMMIT or ABORT first")
	}
	var handles []int64
	if len(args) == 1 {
		handle, err := existingKeyspace(ctx, s.conn, args[0].text)
		if errors.Is(err, client.ErrNotFound) {
			return fmt.Errorf("%w; KSREGISTER creates one", err)
		} else if err != nil {
			return err
		}
		s.keyspace, handles = args[0].text, []int64{handle}
	}
	if len(s.handles) > 0 {
		s.conn.Post(obigclient.Text("KSRELEASE"), obigclient.Int(s.handles[0]))
	}
	s.handles = handles
	_, err := fmt.Fprintln(s.out, "OK")
	return err
}

func (s *shell) send(ctx context.Context, command shellCommand, args []word) error {
	fileLock := command.name == "LOCK" && len(args) > 0 && strings.HasPrefix(args[0].text, "/")
	implied := command.takesHandle() && len(s.handles) > 0 && !fileLock
	switch {
	case implied:
		args = slices.Insert(args, 0, word{text: fmt.Sprint(s.handles[len(s.handles)-1])})
	case command.name == "SET" && len(args) == 2, command.name == "DEL" && len(args) == 1:
		args = slices.Insert(args, 1, word{text: "-1"})
	}
	if command.name == "BEGIN" && len(args) == 1 {
		args = append(args, word{text: "RC"})
	}
	request := []obigclient.Arg{obigclient.Text(command.name)}
	for _, arg := range args {
		request = append(request, arg.element())
	}
	if command.mode == streams || fileLock {
		stream := s.conn.Open(obigclient.Pause, request...)
		defer stream.Close()
		return showStream(ctx, s.out, command, stream)
	}
	reply, err := s.conn.Do(ctx, command.mode == writes, request...)
	if implied && (len(args) == 1 || command.args != "h") {
		reply = s.track(command.name, reply, err)
	}
	if err != nil {
		return err
	}
	return showReply(s.out, command, args, reply)
}

// track follows what a reply does to the handles that USE stands for.
func (s *shell) track(name string, reply obigclient.Reply, err error) obigclient.Reply {
	var code obigclient.Code
	errors.As(err, &code)
	switch {
	case code == 400 && name != "ABORT":
	case code == 500, name == "LOCK" && code != 0 && code != 403 && code != 413:
		s.handles = s.handles[:1]
	case name == "BEGIN" && err == nil:
		s.handles = append(s.handles, reply.Number)
		return obigclient.Reply{Kind: textframe.OK}
	case name == "COMMIT", name == "ABORT":
		s.handles = s.handles[:max(1, len(s.handles)-1)]
	case name == "KSRELEASE" && err == nil:
		s.handles = nil
	}
	return reply
}
