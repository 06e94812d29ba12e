package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"kvd/bench/jobs"
	"kvd/proto/obig/obigclient"
)

const (
	// The nodes are at rest once they have used at most restingShare of a core, beyond the
	// bystander's cost, in each of restSlices slices in a row.
	restSlice    = 25 * time.Millisecond
	restSlices   = 3
	restingShare = 0.15
	// baselineRequests is over how many requests the bystander is measured alone.
	baselineRequests = 40
)

// A cost is what was measured for one operation at one size.
type cost struct {
	cpu      time.Duration // of all nodes, for one run of the job
	overhead time.Duration // what was taken off cpu as not being the job's
	wait     time.Duration // the bystander's longest
	busy     time.Duration // for how long the jobs ran
	runs     int
}

func (c cost) String() string {
	return fmt.Sprintf("%d runs in %s ms, CPU %s ms each (%s taken off), wait %s ms",
		c.runs, millis(c.busy), millis(c.cpu), millis(c.overhead), millis(c.wait))
}

func medianCost(rounds []cost) cost {
	return cost{
		cpu:      median(each(rounds, func(c cost) time.Duration { return c.cpu })),
		overhead: median(each(rounds, func(c cost) time.Duration { return c.overhead })),
		wait:     median(each(rounds, func(c cost) time.Duration { return c.wait })),
	}
}

// A meter adds up what jobs cost one cluster. The jobs and the bystander use its leader.
type meter struct {
	*cluster
	addr      string
	bystander bystander
	// baseline is the nodes' CPU for one request of the bystander and the pause after it.
	baseline time.Duration
	total    cost // its cpu and overhead are sums over all runs
}

// measureCost runs an operation at size n for about as long as window. A job that uses up its
// set-up gets a new one, up to setUps in all.
func (c *cluster) measureCost(
	ctx context.Context, op jobs.Operation, n int, window time.Duration, setUps int,
) (cost, error) {
	leader, _, err := c.leader(ctx)
	if err != nil {
		return cost{}, err
	}
	m := &meter{cluster: c, addr: net.JoinHostPort(c.hosts[leader], kvdObigPort)}
	dialer, err := obigclient.NewDialer([]string{m.addr}, "", "", nil)
	if err != nil {
		return cost{}, err
	}
	defer dialer.Close()
	m.bystander.conn, err = dialer.Dial(ctx, 0)
	if err != nil {
		return cost{}, err
	}
	if err := m.measureBaseline(ctx); err != nil {
		return cost{}, err
	}
	for i := range setUps {
		job, err := m.measureSetUp(ctx, op, n, fmt.Sprint("job", i), window)
		if err != nil {
			return cost{}, errors.Join(err, c.failure())
		}
		if m.hasFilled(window) || !job.NotBefore.IsZero() {
			break
		}
	}
	// If repeated set-ups ran out, the bystander goes on alone for the rest of the window.
	if setUps > 1 && !m.hasFilled(window) {
		remaining := window - m.total.busy
		waits, err := m.bystander.during(ctx, func() error { return sleep(ctx, remaining) })
		if err != nil {
			return cost{}, err
		}
		m.total.wait = max(m.total.wait, worstWait(waits, time.Now()))
	}
	m.total.cpu /= time.Duration(m.total.runs)
	m.total.overhead /= time.Duration(m.total.runs)
	return m.total, nil
}

// hasFilled reports whether another run would end further from the window's end than the last.
func (m *meter) hasFilled(window time.Duration) bool {
	halfRun := m.total.busy / time.Duration(2*m.total.runs)
	return m.total.busy+halfRun >= window
}

// measureBaseline comes before any set-up, so that work which the nodes do for idle watches or
// waiters counts against the job.
func (m *meter) measureBaseline(ctx context.Context) error {
	if _, err := m.awaitRest(ctx); err != nil {
		return err
	}
	before, err := m.read()
	if err != nil {
		return err
	}
	for range baselineRequests {
		if _, err := m.bystander.request(ctx); err != nil {
			return err
		}
		time.Sleep(bystanderPause)
	}
	after, err := m.read()
	m.baseline = (after.cpu - before.cpu) / baselineRequests
	return err
}

// measureSetUp prepares a job, measures it, and checks its outcome.
func (m *meter) measureSetUp(
	ctx context.Context, op jobs.Operation, n int, name string, window time.Duration,
) (jobs.Job, error) {
	env, err := jobs.Open(ctx, m.addr, name, m.checkpoint)
	if err != nil {
		return jobs.Job{}, err
	}
	defer env.Close()
	job, err := op.Prepare(ctx, env, n)
	if err != nil {
		return job, fmt.Errorf("set-up: %w", err)
	}
	if err := m.measureBesideBystander(ctx, job, window); err != nil {
		return job, err
	}
	if job.Check == nil {
		return job, nil
	}
	return job, job.Check(ctx)
}

func (m *meter) measureBesideBystander(
	ctx context.Context, job jobs.Job, window time.Duration,
) error {
	if _, err := m.awaitRest(ctx); err != nil {
		return err
	}
	if err := sleep(ctx, time.Until(job.NotBefore)); err != nil {
		return err
	}
	var end time.Time
	waits, err := m.bystander.during(ctx, func() (err error) {
		end, err = m.measureJob(ctx, job, window)
		return err
	})
	if err != nil {
		return err
	}
	m.total.wait = max(m.total.wait, worstWait(waits, end))
	if job.Checkpoint {
		return m.takeOffBackup(ctx)
	}
	return nil
}

// measureJob counts the nodes' CPU from the job's start until they are at rest again, and
// returns that moment.
func (m *meter) measureJob(
	ctx context.Context, job jobs.Job, window time.Duration,
) (time.Time, error) {
	before, err := m.read()
	if err != nil {
		return time.Time{}, err
	}
	for {
		start := time.Now()
		if err := job.Run(ctx); err != nil {
			return time.Time{}, err
		}
		m.total.busy += time.Since(start)
		m.total.runs++
		if !job.Repeatable || m.hasFilled(window) {
			break
		}
	}
	answered := time.Now()
	if job.Checkpoint {
		if err := m.checkpoint(ctx); err != nil {
			return time.Time{}, err
		}
	}
	after, err := m.awaitRest(ctx)
	if err != nil {
		return time.Time{}, err
	}
	cpu, overhead := m.between(before, after)
	m.total.busy += after.at.Sub(answered)
	m.total.cpu += cpu
	m.total.overhead += overhead
	return after.at, nil
}

// takeOffBackup takes the cost of a backup off the total, which leaves that of the checkpoint
// that the last one began with.
func (m *meter) takeOffBackup(ctx context.Context) error {
	before, err := m.read()
	if err != nil {
		return err
	}
	if err := m.checkpoint(ctx); err != nil {
		return err
	}
	after, err := m.read()
	m.total.cpu -= after.cpu - before.cpu
	m.total.overhead += after.cpu - before.cpu
	return err
}

// A reading is the nodes' CPU time and the bystander's number of requests at one moment.
type reading struct {
	at       time.Time
	cpu      time.Duration
	requests int64
}

func (m *meter) read() (reading, error) {
	u, err := m.usage()
	return reading{at: u.at, cpu: u.server, requests: m.bystander.answered.Load()}, err
}

// between splits the CPU between two readings into the job's and the bystander's. The latter goes
// by its requests and not by time, since a bystander that is held up costs nothing.
func (m *meter) between(before, after reading) (job, overhead time.Duration) {
	overhead = m.baseline * time.Duration(after.requests-before.requests)
	return after.cpu - before.cpu - overhead, overhead
}

// awaitRest waits until the nodes are at rest, and returns the reading from when that began.
func (m *meter) awaitRest(ctx context.Context) (reading, error) {
	since, err := m.read()
	if err != nil {
		return reading{}, err
	}
	last := since
	for quietSlices := 0; quietSlices < restSlices; {
		if err := sleep(ctx, restSlice); err != nil {
			return reading{}, err
		}
		now, err := m.read()
		if err != nil {
			return reading{}, err
		}
		used, _ := m.between(last, now)
		quietSlices++
		if used.Seconds() > restingShare*now.at.Sub(last.at).Seconds() {
			quietSlices = 0
			since = now
		}
		last = now
	}
	return since, nil
}

// checkpoint makes each node write its changes to its store file, by asking for a backup.
func (c *cluster) checkpoint(ctx context.Context) error {
	for _, host := range c.hosts {
		err := httpDo(ctx, http.MethodPost, host, kvdHTTPPort, "/v1/backup", io.Discard)
		if err != nil {
			return err
		}
	}
	return nil
}
