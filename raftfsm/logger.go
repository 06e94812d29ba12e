package raftfsm

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// repeatInterval is the least time between two warnings with the same message.
// Raft reports several errors a second for as long as a node is down.
const repeatInterval = 30 * time.Second

// logSink passes raft's messages to slog. Raft's errors become warnings, and
// everything else is logged at the debug level.
type logSink struct {
	logger *slog.Logger
	mu     sync.Mutex
	warned map[string]time.Time // when each message was last a warning
}

func newLogSink(logger *slog.Logger) *logSink {
	return &logSink{logger: logger, warned: map[string]time.Time{}}
}

// warn logs a warning of kvd's own, under the same limit as raft's.
func (s *logSink) warn(message string, args ...any) {
	s.logger.Log(context.Background(), s.levelOfError(message), message, args...)
}

func newRaftLogger(logger *slog.Logger) hclog.Logger {
	silent := &hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off}
	intercept := hclog.NewInterceptLogger(silent)
	intercept.RegisterSink(newLogSink(logger))
	return intercept
}

func (s *logSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	slogLevel := slog.LevelDebug
	if level >= hclog.Error {
		slogLevel = s.levelOfError(message)
	}
	if !s.logger.Enabled(context.Background(), slogLevel) {
		return
	}
	fields := make([]any, len(args))
	for i, arg := range args {
		if format, ok := arg.(hclog.Format); ok && len(format) > 0 {
			arg = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		}
		fields[i] = fmt.Sprint(arg)
	}
	s.logger.Log(context.Background(), slogLevel, "raft: "+message, fields...)
}

// levelOfError returns the warning level at most once per repeatInterval for each message.
func (s *logSink) levelOfError(message string) slog.Level {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.warned[message]) < repeatInterval {
		return slog.LevelDebug
	}
	s.warned[message] = time.Now()
	return slog.LevelWarn
}
