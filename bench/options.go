package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"kvd/bench/jobs"
)

type options struct {
	workloads []workload
	systems   []string
	rounds    int
	duration  time.Duration
	growth    bool
	sizes     []int
	nodes     int
	subnet    string

	costs      bool
	operations []jobs.Operation
	scale      float64
	limit      time.Duration

	kvd, etcd, profiles, dir string
}

func parseOptions(args []string) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	pattern := flags.String("run", "", "run only the workloads whose names match this `regexp`")
	systems := flags.String("systems", "kvd,etcd",
		"comma-separated `list` out of kvd, etcd and zookeeper")
	sizes := flags.String("sizes", "100000,1000000,10000000",
		"comma-separated `list` of key counts for -growth")
	seconds := flags.Float64("seconds", 0,
		"length of one measurement (default 2.5, 5 with -growth, and 0.5 with -costs)")
	flags.IntVar(&o.rounds, "rounds", 3, "how often to measure each workload")
	flags.BoolVar(&o.growth, "growth", false,
		"measure kvd alone as its data grows, instead of comparing")
	flags.BoolVar(&o.costs, "costs", false,
		"measure kvd's operations at sizes N and 10 N beside a bystander, instead of comparing")
	flags.Float64Var(&o.scale, "scale", 1,
		"with -costs, multiply each N by this `factor`, as far as kvd's limits allow")
	flags.DurationVar(&o.limit, "limit", 0,
		"with -costs, fail a row if one round takes longer (default 90s, times a -scale above 1)")
	flags.IntVar(&o.nodes, "nodes", 0, "with -costs, the size of the cluster: 1 (the default) or 3")
	flags.StringVar(&o.subnet, "subnet", "127.201",
		"the first two `numbers` of the nodes' loopback addresses")
	flags.StringVar(&o.kvd, "kvd", "", "use this kvd `binary` instead of building one")
	flags.StringVar(&o.etcd, "etcd", "", "use this etcd `binary` instead of building one")
	flags.StringVar(&o.profiles, "profile", "",
		"save CPU profiles of the kvd nodes and the load generator in this `directory`")
	flags.StringVar(&o.dir, "dir", os.TempDir(),
		"`directory` for the nodes' data, on the disk to measure")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if flags.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	if o.rounds < 1 || *seconds < 0 {
		return o, errors.New("-rounds and -seconds must be positive")
	}
	first, err := netip.ParseAddr(o.subnet + ".0.1")
	if err != nil || !first.Is4() || !first.IsLoopback() {
		return o, fmt.Errorf("-subnet: %q is not of the form 127.N", o.subnet)
	}
	selection, err := regexp.Compile(*pattern)
	if err != nil {
		return o, fmt.Errorf("-run: %w", err)
	}
	if o.costs {
		return o.forCosts(selection, *seconds)
	}
	if o.nodes != 0 || o.scale != 1 || o.limit != 0 {
		return o, errors.New("-nodes, -scale and -limit need -costs")
	}
	o.nodes = nodeCount
	all := workloads()
	defaultSeconds := 2.5
	o.systems = strings.Split(*systems, ",")
	if o.growth {
		all = growthWorkloads()
		defaultSeconds = 5
		o.systems = []string{"kvd"}
	}
	o.duration = time.Duration(cmp.Or(*seconds, defaultSeconds) * float64(time.Second))
	for text := range strings.SplitSeq(*sizes, ",") {
		size, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || size < 1 {
			return o, fmt.Errorf("-sizes: %q is not a count of keys", text)
		}
		o.sizes = append(o.sizes, size)
	}
	o.workloads, err = selectByName(selection, all, func(w workload) string { return w.name })
	return o, err
}

// forCosts checks and completes the options of -costs.
func (o options) forCosts(selection *regexp.Regexp, seconds float64) (options, error) {
	if o.growth || o.profiles != "" {
		return o, errors.New("-costs goes with neither -growth nor -profile")
	}
	if o.scale <= 0 || o.limit < 0 {
		return o, errors.New("-scale and -limit must be positive")
	}
	o.nodes = cmp.Or(o.nodes, 1)
	if o.nodes != 1 && o.nodes != nodeCount {
		return o, errors.New("-nodes must be 1 or 3")
	}
	o.systems = []string{"kvd"}
	o.duration = time.Duration(cmp.Or(seconds, 0.5) * float64(time.Second))
	o.limit = cmp.Or(o.limit, time.Duration(max(o.scale, 1)*float64(90*time.Second)))
	var err error
	name := func(op jobs.Operation) string { return op.Name }
	o.operations, err = selectByName(selection, jobs.All(), name)
	return o, err
}

// selectByName returns the items that -run selects, and fails if there are none.
func selectByName[T any](selection *regexp.Regexp, all []T, name func(T) string) ([]T, error) {
	var selected []T
	for _, item := range all {
		if selection.MatchString(name(item)) {
			selected = append(selected, item)
		}
	}
	if len(selected) == 0 {
		return nil, fmt.Errorf("-run matches none of: %s", strings.Join(each(all, name), " "))
	}
	return selected, nil
}
