// Command bench measures a three-node kvd cluster against etcd and ZooKeeper on
// this machine, which must run Linux, and prints the results as Markdown.
// docs/performance.md describes the method. With -costs it measures instead how the cost of
// kvd's operations grows with what is stored or waiting, for the table in docs/limits.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
)

func main() {
	log.SetFlags(log.Ltime)
	// Garbage collection in this process would take the cores from the servers.
	debug.SetGCPercent(400)
	o, err := parseOptions(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err == nil {
		err = runUntilSignal(o)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// runUntilSignal turns a signal into an error, so that the servers and their data are removed.
func runUntilSignal(o options) error {
	ctx, stop := signal.NotifyContext(context.Background(),
		os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	err := run(ctx, o)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func run(ctx context.Context, o options) (err error) {
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return err
		}
	}
	parent, err := filepath.Abs(o.dir)
	if err != nil {
		return err
	}
	o.dir, err = os.MkdirTemp(parent, "kvd-bench")
	if err != nil {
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
	if o.costs {
		return measureCosts(ctx, o, systems[0])
	}
	if o.growth {
		return measureGrowth(ctx, o, systems[0])
	}
	results, err := compare(ctx, o, systems)
	// Whatever was measured before a failure is still printed.
	results.write(os.Stdout, o.workloads, systems)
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
