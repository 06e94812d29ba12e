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

// repeatInterval is how often one of raft's complaints is repeated. It makes
// several a second for as long as a node is down.
const repeatInterval = 30 * time.Second

// raftSink passes raft's messages to slog: its errors as warnings, the rest for debugging.
type raftSink struct {
	logger *slog.Logger
	mu     sync.Mutex
	said   map[string]time.Time
}

func newRaftLogger(logger *slog.Logger) hclog.Logger {
	intercept := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	intercept.RegisterSink(&raftSink{logger: logger, said: map[string]time.Time{}})
	return intercept
}

func (s *raftSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	ours := slog.LevelDebug
	if level >= hclog.Error && s.isNews(message) {
		ours = slog.LevelWarn
	}
	if !s.logger.Enabled(context.Background(), ours) {
		return
	}
	fields := make([]any, len(args))
	for i, arg := range args {
		if format, ok := arg.(hclog.Format); ok && len(format) > 0 {
			arg = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		}
		fields[i] = fmt.Sprint(arg)
	}
	s.logger.Log(context.Background(), ours, "raft: "+message, fields...)
}

func (s *raftSink) isNews(message string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.said[message]) < repeatInterval {
		return false
	}
	s.said[message] = time.Now()
	return true
}
