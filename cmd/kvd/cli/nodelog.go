package cli

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"kvd/internal/logqueue"
)

// logFlags are --log-level and --log-format, as typed.
type logFlags struct{ level, format string }

// nodeLog is the standard error of a process that runs nodes. Everything that such a
// process has to say goes through its queue, so that nothing waits for the log's reader.
type nodeLog struct {
	logger *slog.Logger
	queue  *logqueue.Queue
}

// open checks the flags and starts the log, which the caller must end with finish.
func (f logFlags) open(stderr io.Writer) (nodeLog, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(f.level)); err != nil {
		return nodeLog{}, usagef("--log-level is %q: use debug, info, warn or error", f.level)
	}
	if f.format != "text" && f.format != "json" {
		return nodeLog{}, usagef("--log-format is %q: use text or json", f.format)
	}
	// SIGPIPE would end the process at a write to a closed standard error. SIGTTOU would
	// suspend it at a write from the background, on a terminal that is set to do so.
	signal.Ignore(syscall.SIGPIPE, syscall.SIGTTOU)
	queue := logqueue.New(stderr, f.droppedNotice)
	logger := f.logger(queue, level)
	// Libraries that use the standard logger would otherwise go around the queue.
	slog.SetDefault(logger)
	return nodeLog{logger: logger, queue: queue}, nil
}

func (f logFlags) logger(to io.Writer, level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if f.format == "json" {
		return slog.New(slog.NewJSONHandler(to, options))
	}
	return slog.New(slog.NewTextHandler(to, options))
}

// droppedNotice returns the line that stands for dropped lines, whatever --log-level is.
func (f logFlags) droppedNotice(dropped uint64) []byte {
	var line bytes.Buffer
	f.logger(&line, slog.LevelWarn).Warn(
		"dropped log lines, because standard error did not take them", "lines", dropped)
	return line.Bytes()
}

// finish ends the log with the command's failure, if it has one. The error that it
// returns has only the exit code, since printing it directly could block for good.
func (l nodeLog) finish(err error) error {
	if err == nil {
		l.queue.Close("")
		return nil
	}
	message := strings.Join(strings.Fields(err.Error()), " ")
	l.queue.Close("kvd: " + printable(message) + "\n")
	return &exitError{code: exitCode(err)}
}

// fatal ends the process after an error, such as a failed disk write, that makes an
// orderly stop unsafe.
func (l nodeLog) fatal(err error) {
	l.queue.Close("kvd: " + printable(err.Error()) + "\n")
	os.Exit(exitFailure)
}
