// Command bench measures a three-node kvd cluster against etcd and ZooKeeper on
// this machine, which must run Linux, and prints the results as Markdown.
// docs/performance.md describes the method.
package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

type options struct {
	workloads []workload
	systems   []string
	rounds    int
	duration  time.Duration
	growth    bool
	sizes     []int

	kvd, etcd, profiles, dir string
}

func main() {
	log.SetFlags(log.Ltime)
	// Collections here would take the cores from the servers.
	debug.SetGCPercent(400)
	o, err := parseOptions(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err == nil {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
		err = run(ctx, o)
		err = cmp.Or(context.Cause(ctx), err)
		stop()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	pattern := flags.String("run", "", "run only the workloads whose names match this `regexp`")
	systems := flags.String("systems", "kvd,etcd", "comma-separated `list` out of kvd, etcd and zookeeper")
	sizes := flags.String("sizes", "100000,1000000,10000000", "comma-separated `list` of key counts for -growth")
	seconds := flags.Float64("seconds", 0, "length of one measurement (default 2.5, and 5 with -growth)")
	flags.IntVar(&o.rounds, "rounds", 3, "how often to measure each workload")
	flags.BoolVar(&o.growth, "growth", false, "measure kvd alone as its data grows, instead of comparing")
	flags.StringVar(&o.kvd, "kvd", "", "use this kvd `binary` instead of building one")
	flags.StringVar(&o.etcd, "etcd", "", "use this etcd `binary` instead of building one")
	flags.StringVar(&o.profiles, "profile", "", "save CPU profiles of the kvd nodes and the load generator in this `directory`")
	flags.StringVar(&o.dir, "dir", os.TempDir(), "`directory` for the nodes' data, on the disk to measure")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if flags.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	if o.rounds < 1 || *seconds < 0 {
		return o, errors.New("-rounds and -seconds must be positive")
	}
	all, standard := workloads(), 2.5
	o.systems = strings.Split(*systems, ",")
	if o.growth {
		all, standard, o.systems = growthWorkloads(), 5, []string{"kvd"}
	}
	o.duration = time.Duration(cmp.Or(*seconds, standard) * float64(time.Second))
	for text := range strings.SplitSeq(*sizes, ",") {
		size, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || size < 1 {
			return o, fmt.Errorf("-sizes: %q is not a count of keys", text)
		}
		o.sizes = append(o.sizes, size)
	}
	selection, err := regexp.Compile(*pattern)
	if err != nil {
		return o, fmt.Errorf("-run: %w", err)
	}
	o.workloads = slices.DeleteFunc(slices.Clone(all), func(w workload) bool { return !selection.MatchString(w.name) })
	if len(o.workloads) == 0 {
		return o, fmt.Errorf("-run matches none of: %s", strings.Join(each(all, func(w workload) string { return w.name }), " "))
	}
	return o, nil
}

func run(ctx context.Context, o options) (err error) {
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return err
		}
	}
	if o.dir, err = filepath.Abs(o.dir); err != nil {
		return err
	}
	if o.dir, err = os.MkdirTemp(o.dir, "kvd-bench"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(o.dir)) }()

	var systems []system
	for _, name := range o.systems {
		s, err := o.prepare(ctx, strings.TrimSpace(name))
		if err != nil {
			return err
		}
		systems = append(systems, s)
	}
	setting, err := describeSetting(ctx, o, systems)
	if err != nil {
		return err
	}
	fmt.Printf("%s\n\n", setting)
	if o.growth {
		return measureGrowth(ctx, o, systems[0])
	}
	results, err := compare(ctx, o, systems)
	results.write(os.Stdout, o.workloads, systems) // what was measured before a failure is worth having
	return err
}

// prepare builds a system's server, unless a binary was given.
func (o options) prepare(ctx context.Context, name string) (s system, err error) {
	switch name {
	case "kvd":
		k := kvd{binary: o.kvd, source: filepath.Base(o.kvd)}
		if o.kvd == "" {
			log.Print("building kvd")
			k, err = buildKvd(ctx, o.dir)
		}
		k.pprof = o.profiles != ""
		return k, err
	case "etcd":
		if o.etcd == "" {
			log.Print("building etcd, unless it is in the build cache")
			o.etcd, err = buildEtcd(ctx)
		}
		return etcd{o.etcd}, err
	case "zookeeper":
		return zooKeeper{}, nil
	}
	return nil, fmt.Errorf("-systems: %q is not kvd, etcd or zookeeper", name)
}

// output runs a command and returns what it printed.
func output(ctx context.Context, name string, args ...string) (string, error) {
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stderr = &complaints
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &complaints)
	}
	return strings.TrimSpace(string(text)), nil
}
