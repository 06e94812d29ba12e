package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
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

// errQuit is how QUIT, and the end of a script, tell the loop that reads lines to stop.
var errQuit = errors.New("quit")

func newShellCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "shell [SCRIPT]",
		Short: "Type commands of the text protocol at a prompt",
		Long: "Type commands of the text protocol at a prompt, with history and completion; " +
			"HELP lists them.\n" +
			"A script, from a file or a pipe, stops at its first error.",
		Example: `  kvd shell
  printf 'SET /greeting hello\nGET /greeting\n' | kvd shell`,
		Args: argCount(0, 1),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in := cmd.InOrStdin()
		script := optionalArg(args, "-")
		if script != "-" {
			file, err := os.Open(script)
			if err != nil {
				return err
			}
			defer file.Close()
			in = file
		}
		ctx := cmd.Context()
		runShell := func(dialer *obigclient.Dialer, conn *obigclient.Conn) error {
			s := &shell{
				cluster: cluster,
				dialer:  dialer,
				conn:    conn,
				out:     cmd.OutOrStdout(),
				errOut:  cmd.ErrOrStderr(),
			}
			if isTerminal(in) && isTerminal(s.out) {
				return s.runPrompt(ctx)
			}
			return s.runScript(ctx, in)
		}
		return cluster.runTextJob(ctx, runShell)
	}
	return cmd
}

// shell sends typed commands on one connection, and prints their replies.
//
// The protocol's table commands take a handle: that of a keyspace, or of a transaction.
// USE spares the user those. After it, the shell keeps a stack of handles and fills in
// the top one. BEGIN pushes onto the stack, and COMMIT and ABORT pop it.
type shell struct {
	cluster     *remote
	dialer      *obigclient.Dialer
	conn        *obigclient.Conn
	out, errOut io.Writer

	keyspace string  // the name that was given to USE
	handles  []int64 // the keyspace's, then each open transaction's; empty without USE
}

func (s *shell) usingKeyspace() bool { return len(s.handles) > 0 }

func (s *shell) inTransaction() bool { return len(s.handles) > 1 }

// isTransactionHandle reports whether w is the handle of a transaction begun after USE.
func (s *shell) isTransactionHandle(w word) bool {
	handle, err := strconv.ParseInt(w.text, 10, 64)
	return err == nil && s.inTransaction() && slices.Contains(s.handles[1:], handle)
}

// runScript runs each line as it arrives, so that a program can drive the shell. It
// stops at the first error.
func (s *shell) runScript(ctx context.Context, in io.Reader) error {
	// A byte order mark selects UTF-8 or UTF-16. Without one, the bytes pass unchanged.
	lines := bufio.NewScanner(transform.NewReader(in, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(nil, limits.Frame)
	lines.Split(splitLines())
	for number := 1; ; number++ {
		err := s.runScriptLine(ctx, lines)
		if errors.Is(err, errQuit) {
			break
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if s.inTransaction() {
		return errors.New("the script ended inside a transaction, which was aborted; add COMMIT")
	}
	return nil
}

// runScriptLine reads a line and runs it. It returns errQuit if there is none.
func (s *shell) runScriptLine(ctx context.Context, lines *bufio.Scanner) error {
	more, err := interruptibly(ctx, func() (bool, error) {
		more := lines.Scan()
		return more, lines.Err()
	})
	if err != nil {
		return err
	}
	if !more {
		return errQuit
	}
	// NUL is valid UTF-8, but is the sign of UTF-16 that has no byte order mark.
	if !utf8.Valid(lines.Bytes()) || slices.Contains(lines.Bytes(), 0) {
		return errors.New(`not UTF-8 text; save the script as UTF-8, and write other bytes as "\xff"`)
	}
	return s.execute(ctx, lines.Text())
}

// execute runs one line and prints its reply. It returns errQuit for QUIT.
func (s *shell) execute(ctx context.Context, line string) error {
	words, err := splitWords(line)
	if err != nil || len(words) == 0 {
		return err
	}
	name := strings.ToUpper(words[0].text)
	args := words[1:]
	switch name {
	case "QUIT", "EXIT":
		return errQuit
	case "HELP":
		return printShellHelp(s.out, args)
	}
	if err := s.reconnectIfLost(ctx); err != nil {
		return err
	}
	command := findShellCommand(name)
	switch command.name {
	case "USE":
		err = s.use(ctx, args)
	case "LS":
		err = s.list(ctx, args)
	case "PING":
		err = s.ping(ctx, args)
	default:
		err = s.send(ctx, command, args)
	}
	if code, ok := errors.AsType[obigclient.Code](err); ok {
		return command.explain(code, s.usingKeyspace())
	}
	return err
}

// reconnectIfLost replaces a connection that no longer works, and opens the keyspace
// of USE again. It fails if a transaction was open, because a command that was meant
// for the transaction must not run outside it. Likewise it fails if the cluster has
// another history, in which the revisions that the user has seen mean something else.
func (s *shell) reconnectIfLost(ctx context.Context) error {
	select {
	case <-s.conn.Unhealthy():
	default:
		return nil
	}
	// The connection holds the user's handles, so it is kept if the node has recovered.
	_, err := s.conn.Do(ctx, obigclient.Read, obigclient.Text("REV"))
	if err == nil || ctx.Err() != nil {
		return err
	}
	conn, err := s.cluster.connectText(ctx, s.dialer)
	if err != nil {
		return err
	}
	if err := s.conn.History().Err(); err != nil {
		s.conn.Close()
		s.conn = conn
		s.handles = nil
		return fmt.Errorf("%w; this command was not sent, and USE and all handles are gone", err)
	}
	lostTransaction := s.inTransaction()
	if s.usingKeyspace() {
		handle, err := existingKeyspace(ctx, conn, s.keyspace)
		if err != nil {
			conn.Close()
			return err
		}
		s.handles = []int64{handle}
	}
	s.conn.Close()
	s.conn = conn
	fmt.Fprintf(s.errOut, "Reconnected, to %s. Earlier handles and snapshots are gone.\n",
		conn.Addr())
	if lostTransaction {
		err := errors.New("the transaction was lost with its connection; this command was not sent")
		return &exitError{code: exitUnavailable, err: err}
	}
	return nil
}

// ping runs PING. It sends a read, so an answer shows that the node can serve one.
func (s *shell) ping(ctx context.Context, args []word) error {
	if len(args) > 0 {
		return obigclient.CodeBadRequest // which execute turns into the usage
	}
	if _, err := s.conn.Do(ctx, obigclient.Read, obigclient.Text("REV")); err != nil {
		return err
	}
	_, err := fmt.Fprintln(s.out, "PONG")
	return err
}

// use runs USE: it changes to the keyspace that args names, or to none.
func (s *shell) use(ctx context.Context, args []word) error {
	if len(args) > 1 {
		return obigclient.CodeBadRequest // which execute turns into the usage
	}
	if s.inTransaction() {
		return errors.New("a transaction is open; COMMIT or ABORT first")
	}
	var handles []int64
	if len(args) == 1 {
		handle, err := existingKeyspace(ctx, s.conn, args[0].text)
		if errors.Is(err, client.ErrNotFound) {
			return fmt.Errorf("%w; KSREGISTER creates one", err)
		}
		if err != nil {
			return err
		}
		s.keyspace = args[0].text
		handles = []int64{handle}
	}
	if s.usingKeyspace() {
		s.conn.Post(obigclient.Text("KSRELEASE"), obigclient.Int(s.handles[0]))
	}
	s.handles = handles
	_, err := fmt.Fprintln(s.out, "OK")
	return err
}

// send sends a command to the node, with the arguments that the user may leave out,
// and prints its reply.
func (s *shell) send(ctx context.Context, command shellCommand, typed []word) error {
	// Files and tables each have a LOCK. That of files starts with a path.
	fileLock := command.name == "LOCK" && len(typed) > 0 && strings.HasPrefix(typed[0].text, "/")
	// LOAD may name its handle after USE too, as scripts for the first release have to.
	loadWithHandle := command.name == "LOAD" && len(typed) == 2
	impliedHandle := command.takesHandle() && s.usingKeyspace() && !fileLock && !loadWithHandle
	args, files := readPaths(command, typed)
	if impliedHandle {
		top := word{text: fmt.Sprint(s.handles[len(s.handles)-1])}
		args = append([]word{top}, args...)
	}
	args = withDefaults(command.name, args)
	request := []obigclient.Arg{obigclient.Text(command.name)}
	for _, arg := range args {
		request = append(request, arg.element())
	}

	if command.mode == streams || fileLock {
		stream := s.conn.Open(obigclient.Pause, request...)
		defer stream.Close()
		return showStream(ctx, s.out, command, files, stream)
	}
	effect := obigclient.Read
	if command.mode == writes {
		effect = obigclient.Write
	}
	reply, err := s.conn.Do(ctx, effect, request...)
	// The node refuses a line such as "ABORT 7" after USE, and the transaction stays open.
	tooManyArgs := command.args == "h" && len(typed) > 0
	loadInTransaction := loadWithHandle && s.isTransactionHandle(typed[0])
	if (impliedHandle && !tooManyArgs) || loadInTransaction {
		s.trackHandles(command.name, reply, err)
	}
	if err != nil {
		return err
	}
	if impliedHandle && command.name == "BEGIN" {
		reply = obigclient.Reply{Kind: textframe.OK} // the user has no need of the new handle
	}
	return showReply(s.out, command, args, reply)
}

// withDefaults adds the arguments that the shell lets a user leave out and the
// protocol does not: the cas of a write, and the isolation level of a transaction.
func withDefaults(name string, args []word) []word {
	switch {
	case name == "SET" && len(args) == 2, name == "DEL" && len(args) == 1:
		anyCAS := word{text: "-1"}
		return slices.Insert(args, 1, anyCAS)
	case name == "BEGIN" && len(args) == 1:
		readCommitted := word{text: "RC"}
		return append(args, readCommitted)
	}
	return args
}

// trackHandles keeps s.handles in step with the node, given the outcome of a command
// that was sent with one of them: the top one, unless it is a LOAD.
func (s *shell) trackHandles(name string, reply obigclient.Reply, err error) {
	code, _ := errors.AsType[obigclient.Code](err) // 0 without an error reply
	switch {
	case abortsTransactions(name, code):
		s.handles = s.handles[:1]
	case code == obigclient.CodeBadRequest && name != "ABORT":
		// The command did not run. ABORT pops even so, which lets the user leave a
		// transaction that the node has ended already.
	case name == "BEGIN" && err == nil:
		s.handles = append(s.handles, reply.Number)
	case name == "COMMIT", name == "ABORT":
		// A COMMIT ends its transaction even if it fails.
		if s.inTransaction() {
			s.handles = s.handles[:len(s.handles)-1]
		}
	case name == "KSRELEASE" && err == nil:
		s.handles = nil
	}
}

// abortsTransactions reports whether the node aborts the outermost transaction, and so
// all within it, when it answers this command with this code.
func abortsTransactions(name string, code obigclient.Code) bool {
	switch code {
	case obigclient.CodeInternal:
		return true
	case 0:
		return false
	case obigclient.CodeBadRequest, obigclient.CodeDenied, obigclient.CodeTooLarge:
		return name == "LOAD"
	}
	return name == "LOAD" || name == "LOCK"
}
