// Package netaddr reads network addresses as people type them, and names kvd's
// default ports.
package netaddr

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// The default port of each listener.
const (
	Doozer08 = 8046
	Doozer   = 8047
	Peer     = 8048
	HTTP     = 8049
	Obig     = 12050
)

const hostNameChars = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

// Parse turns "host:port", "host", ":port" or "port" into the form that
// net.Dial and net.Listen take. Spaces around either part are dropped, and an
// IPv6 host needs brackets only when a port follows. A part that is left out
// takes its default; an empty defaultHost or a zero defaultPort makes that part
// required. An explicit port 0 is accepted, for listeners.
func Parse(text, defaultHost string, defaultPort int) (string, error) {
	hostport, err := parse(strings.TrimSpace(text), defaultHost, defaultPort)
	if err != nil {
		return "", fmt.Errorf("address %q: %w", text, err)
	}
	return hostport, nil
}

func parse(text, defaultHost string, defaultPort int) (string, error) {
	host, port, err := split(text)
	if err != nil {
		return "", err
	}
	host, err = normalizeHost(host, defaultHost)
	if err != nil {
		return "", err
	}
	port, err = normalizePort(port, defaultPort)
	if err != nil {
		return "", err
	}
	return net.JoinHostPort(host, port), nil
}

// IsLoopback reports whether only this machine can reach hostport. It looks up
// no name: "localhost" is the only one that counts.
func IsLoopback(hostport string) bool {
	host, _, err := net.SplitHostPort(hostport)
	if err != nil {
		host = strings.Trim(hostport, "[]")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Unmap().IsLoopback()
	}
	return strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}

// split separates the host from the port. A part that is left out is empty.
func split(text string) (host, port string, err error) {
	switch {
	case text == "":
		return "", "", errors.New("it is empty; write HOST:PORT")
	case strings.Contains(text, "://"):
		return "", "", errors.New("write HOST:PORT, without a scheme")
	case isDigits(text):
		return "", text, nil
	case text[0] == '[':
		host, rest, closed := strings.Cut(text[1:], "]")
		port, hasPort := strings.CutPrefix(strings.TrimSpace(rest), ":")
		if !closed || (port != "" && !hasPort) {
			return "", "", errors.New("write an IPv6 address as [HOST]:PORT")
		}
		return strings.TrimSpace(host), strings.TrimSpace(port), nil
	case strings.Count(text, ":") > 1:
		return text, "", nil // an IPv6 address without brackets can have no port
	}
	host, port, _ = strings.Cut(text, ":")
	return strings.TrimSpace(host), strings.TrimSpace(port), nil
}

// normalizeHost checks a host, or fallback if it is empty, and returns its canonical form.
func normalizeHost(host, fallback string) (string, error) {
	if host == "" {
		host = strings.Trim(fallback, "[] ")
	}
	if host == "" {
		return "", errors.New("the host is missing")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.String(), nil
	}
	if strings.Contains(host, ":") {
		return "", errors.New("too many colons; write HOST:PORT, " +
			"or an IPv6 address as [HOST]:PORT")
	}
	if isDigits(strings.ReplaceAll(host, ".", "")) {
		return "", fmt.Errorf("%s is not an IPv4 address", host)
	}
	for _, r := range host {
		if !strings.ContainsRune(hostNameChars, r) {
			return "", fmt.Errorf("a host name cannot hold %q", r)
		}
	}
	return host, nil
}

// normalizePort checks a port and returns its canonical form, or fallback if it is empty.
func normalizePort(port string, fallback int) (string, error) {
	if port == "" {
		if fallback == 0 {
			return "", errors.New("the port is missing; write HOST:PORT")
		}
		return strconv.Itoa(fallback), nil
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", fmt.Errorf("port %q is not a number from 0 to 65535", port)
	}
	return strconv.FormatUint(n, 10), nil
}

func isDigits(s string) bool {
	return s != "" && strings.Trim(s, "0123456789") == ""
}
