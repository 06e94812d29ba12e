package cli

import (
	"os"
	"strings"

	"github.com/spf13/pflag"

	"kvd/internal/netaddr"
	"kvd/proto/obig/obigclient"
)

// addrFlag is --addr, by which every command that talks to a cluster can be told its nodes.
type addrFlag []string

func (a *addrFlag) addTo(flags *pflag.FlagSet) {
	flags.StringArrayVar((*[]string)(a), "addr", nil,
		"`NODES` as HOST:PORT,HOST:PORT or a doozer: URI (default $DOOZER_URI, or 127.0.0.1:12050)")
}

// texts returns the flag's values, or without any DOOZER_URI, and the name of their source.
func (a addrFlag) texts() (texts []string, source string) {
	if len(a) > 0 {
		return a, "--addr"
	}
	return []string{os.Getenv("DOOZER_URI")}, "DOOZER_URI"
}

// namesNode reports whether the user has named any node.
func (a addrFlag) namesNode() bool {
	texts, _ := a.texts()
	return strings.TrimSpace(strings.ReplaceAll(strings.Join(texts, ""), ",", "")) != ""
}

// targets returns the nodes that the user has named, or else this machine's.
func (a addrFlag) targets() ([]obigclient.Target, error) {
	texts, source := a.texts()
	targets, err := obigclient.ParseTargets(texts, netaddr.Obig)
	if err != nil {
		return nil, usagef("%s: %w", source, err)
	}
	return targets, nil
}
