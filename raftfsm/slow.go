package raftfsm

import (
	"log/slog"
	"path"
	"runtime"
	"strings"
	"sync"
	"time"

	"kvd/internal/limits"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// slowLogInterval spaces the log lines about one kind of slow work. All of it is counted.
const slowLogInterval = time.Second

// slowReporter names each apply and each view that takes longer than limits.SlowTurn.
type slowReporter struct {
	logger *slog.Logger
	count  func(kind, what string) // see Config.OnSlow

	mu       sync.Mutex
	loggedAt map[[2]string]time.Time // by kind and what
}

func newSlowReporter(cfg *Config) *slowReporter {
	return &slowReporter{logger: cfg.Logger, count: cfg.OnSlow, loggedAt: map[[2]string]time.Time{}}
}

// apply reports a turn of the state machine, if it was slow.
func (r *slowReporter) apply(took time.Duration, fx *machine.Effects) {
	if took <= limits.SlowTurn {
		return
	}
	command := fx.Costliest
	what, subject := command.Describe()
	if fx.Waited > took/2 {
		what = "store-wait"
	}
	r.report("apply", what, "subject", subject, "took", took, "waited_for_store", fx.Waited,
		"work", fx.Work, "index", command.Index, "from", datadir.NameOf(command.Origin))
}

// view is store.Options.Slow.
func (r *slowReporter) view(v store.SlowView) {
	r.report("view", viewOpener(), "subject", describeKey(v.From), "took", v.Took,
		"held_writes_for", v.Held, "work", v.Work)
}

func (r *slowReporter) report(kind, what string, details ...any) {
	r.count(kind, what)
	now := time.Now()
	key := [2]string{kind, what}
	r.mu.Lock()
	isDue := now.Sub(r.loggedAt[key]) >= slowLogInterval
	if isDue {
		r.loggedAt[key] = now
	}
	r.mu.Unlock()
	if isDue {
		r.logger.With("what", what).Warn("slow "+kind, details...)
	}
}

// viewOpener returns the name of the function that opened the view which is
// ending on this goroutine, such as "obig.runScan".
func viewOpener() string {
	var stack [16]uintptr
	frames := runtime.CallersFrames(stack[:runtime.Callers(1, stack[:])])
	passedView := false
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		isView := strings.HasSuffix(frame.Function, ".View")
		if passedView && !isView {
			return strings.NewReplacer("(*", "", ")", "").Replace(path.Base(frame.Function))
		}
		passedView = isView
	}
	return "unknown"
}

// describeKey names the file, the directory or the table in which a store key lies.
func describeKey(key []byte) string {
	if file, ok := tree.PathOf(key); ok {
		return file
	}
	if t, ok := table.TableOf(key); ok {
		return t.Keyspace + "/" + t.Name
	}
	return ""
}
