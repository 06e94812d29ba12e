package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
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

func parseOptions(args []string) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	pattern := flags.String("run", "", "run only the workloads whose names match this `regexp`")
	systems := flags.String("systems", "kvd,etcd",
		"comma-separated `list` out of kvd, etcd and zookeeper")
	sizes := flags.String("sizes", "100000,1000000,10000000",
		"comma-separated `list` of key counts for -growth")
	seconds := flags.Float64("seconds", 0,
		"length of one measurement (default 2.5, and 5 with -growth)")
	flags.IntVar(&o.rounds, "rounds", 3, "how often to measure each workload")
	flags.BoolVar(&o.growth, "growth", false,
		"measure kvd alone as its data grows, instead of comparing")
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
	selection, err := regexp.Compile(*pattern)
	if err != nil {
		return o, fmt.Errorf("-run: %w", err)
	}
	for _, w := range all {
		if selection.MatchString(w.name) {
			o.workloads = append(o.workloads, w)
		}
	}
	if len(o.workloads) == 0 {
		names := each(all, func(w workload) string { return w.name })
		return o, fmt.Errorf("-run matches none of: %s", strings.Join(names, " "))
	}
	return o, nil
}
