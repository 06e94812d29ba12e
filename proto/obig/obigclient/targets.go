package obigclient

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"kvd/internal/netaddr"
)

const uriPrefix = "doozer:?"

// Target is one node as a user named it.
type Target struct {
	Addr string
	// Doozer08 says that Addr speaks doozer 0.8, and must be asked for the text port.
	Doozer08 bool
	// Secret is the "sk" of the URI that named the node.
	Secret string
}

// ParseTargets reads addresses, comma-separated lists of them and doozer: URIs.
// If texts name no node, the one target is this machine. An error never holds a
// URI's secret.
func ParseTargets(texts []string, defaultPort int) ([]Target, error) {
	var targets []Target
	for _, text := range texts {
		list, query, isURI := strings.Cut(text, uriPrefix)
		if strings.Contains(list, "=") {
			// This is a mistyped URI, which netaddr.Parse would quote with its secret.
			return nil, errors.New(
				"write addresses as HOST:PORT,HOST:PORT or as doozer:?ca=HOST:PORT&ca=HOST:PORT")
		}
		for item := range strings.SplitSeq(list, ",") {
			if strings.TrimSpace(item) == "" {
				continue
			}
			addr, err := netaddr.Parse(item, "127.0.0.1", defaultPort)
			if err != nil {
				return nil, err
			}
			isDoozer08 := strings.HasSuffix(addr, ":"+strconv.Itoa(netaddr.Doozer08))
			targets = append(targets, Target{Addr: addr, Doozer08: isDoozer08})
		}
		if isURI {
			named, err := parseURI(strings.TrimSpace(query))
			if err != nil {
				return nil, fmt.Errorf("doozer: URI: %w", err)
			}
			targets = append(targets, named...)
		}
	}
	if len(targets) == 0 {
		return ParseTargets([]string{"127.0.0.1"}, defaultPort)
	}
	return targets, nil
}

// parseURI reads the query of a doozer: URI. It drops the parsers' own errors,
// because they quote their input, which may hold the secret.
func parseURI(query string) ([]Target, error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return nil, errors.New("it is not a query string; write %25 for '%' and %3B for ';'")
	}
	var targets []Target
	for _, text := range values["ca"] {
		addr, err := netaddr.Parse(text, "127.0.0.1", netaddr.Doozer08)
		if err != nil {
			return nil, errors.New("a ca is not HOST:PORT; separate the keys with '&'")
		}
		targets = append(targets, Target{Addr: addr, Doozer08: true, Secret: values.Get("sk")})
	}
	if len(targets) == 0 {
		return nil, errors.New("it names no node; add ca=HOST:PORT (cn is not looked up)")
	}
	return targets, nil
}
