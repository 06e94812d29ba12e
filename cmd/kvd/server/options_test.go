package server

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

func TestAPortIsSwitchedWithTheWordsOfAnySwitch(t *testing.T) {
	for typed, want := range map[string]string{"No": "", "False": "", "yes": "127.0.0.1:8049"} {
		if got, err := Ports[HTTP].listenAddr(typed, "127.0.0.1"); got != want || err != nil {
			t.Errorf("%s: got %q, %v", typed, got, err)
		}
	}
	if got, err := Ports[SHP].listenAddr("on", "127.0.0.1"); err == nil {
		t.Errorf("a port without a default listens at %q", got)
	}
}

func TestWrongFlagsNameTheirCause(t *testing.T) {
	for want, change := range map[string]func(*Options){
		"is not a name":              func(o *Options) { o.ID = "node_1" },
		"--read-mode":                func(o *Options) { o.ReadMode = "fast" },
		"--history":                  func(o *Options) { o.History = 0 },
		"--election-timeout is 99ms": func(o *Options) { o.ElectionTimeout = 99 * time.Millisecond },
		"--election-timeout is 1m1s": func(o *Options) { o.ElectionTimeout = 61 * time.Second },
		"go together":                func(o *Options) { o.TLSCert = "cert" },
		"--host takes no port":       func(o *Options) { o.Host = "127.0.0.1:8046" },
		"--shp-addr":                 func(o *Options) { o.Addrs[SHP] = "127.0.0.1" },
		"others cannot dial":         func(o *Options) { o.Advertise = "0.0.0.0" },
		"should be NAME=HOST":        func(o *Options) { o.Cluster = "127.0.0.1" },
		"does not name this node":    func(o *Options) { o.Cluster = "a=127.0.0.1,b=127.0.0.2" },
		"names n1 twice":             func(o *Options) { o.Cluster = "n1=127.0.0.1,n1=127.0.0.2" },
		"puts both n1 and n2":        func(o *Options) { o.Cluster = "n1=127.0.0.1,n2=:8048" },
		"correct --host":             func(o *Options) { o.Cluster = "n1=127.0.0.2,n2=127.0.0.3" },
		"only one of them":           func(o *Options) { o.Cluster, o.Join = "n1=127.0.0.1", "127.0.0.2" },
		"--replica goes with --join": func(o *Options) { o.Replica = true },
		"needs its peer port":        func(o *Options) { o.Join, o.Addrs[Peer] = "127.0.0.2", Off },
	} {
		o := DefaultOptions()
		change(&o)
		if _, err := o.plan(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %q", err, want)
		}
	}
}

func TestElectionTimeoutReachesTheNode(t *testing.T) {
	o := DefaultOptions()
	o.ElectionTimeout = time.Minute
	p, err := o.plan()
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{plan: p, metrics: prometheus.NewRegistry()}
	if got := s.serviceConfig(nil).Node.ElectionTimeout; got != time.Minute {
		t.Errorf("the node gets %v", got)
	}
}

func TestAddressesAsPeopleTypeThem(t *testing.T) {
	o := DefaultOptions()
	o.Host, o.Cluster = " :: ", " n1 = db1 , n2=[fd00::2]:9000, n3=fd00::3,"
	o.Addrs[Doozer08], o.Addrs[Doozer], o.Addrs[Obig], o.Addrs[HTTP] = ":7000", " 127.0.0.5 ", "OFF", "false"
	p, err := o.plan()
	if err != nil {
		t.Fatal(err)
	}
	if want := [portCount]string{Doozer: "127.0.0.5:8047", Doozer08: "[::]:7000", Peer: "[::]:8048"}; p.listen != want {
		t.Errorf("listens at %q, want %q", p.listen, want)
	}
	got := []string{p.founders[1].Addr, p.founders[2].Addr, p.public(Peer, nil), p.public(Doozer08, &net.TCPAddr{Port: 7000})}
	if want := "[fd00::2]:9000 [fd00::3]:8048 db1:8048 db1:7000"; strings.Join(got, " ") != want {
		t.Errorf("%q, want %q", got, want)
	}
}

func writeFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestListeningBeyondLoopbackNeedsProtection(t *testing.T) {
	key := writeFile(t, "0123456789abcdef")
	for name, c := range map[string]struct {
		change  func(*Options)
		missing string
	}{
		"nothing":       {func(*Options) {}, "--auth-file for the clients at 0.0.0.0:8047 and --cluster-key-file"},
		"roles":         {func(o *Options) { o.RWSecret = "x" }, "add --cluster-key-file"},
		"key":           {func(o *Options) { o.ClusterKeyFile = key }, "add --auth-file"},
		"only HTTP":     {func(o *Options) { o.Host, o.Addrs[HTTP] = "::1", "0.0.0.0" }, "add --auth-file"},
		"both":          {func(o *Options) { o.RWSecret, o.ClusterKeyFile = "x", key }, ""},
		"no peer port":  {func(o *Options) { o.RWSecret, o.Addrs[Peer] = "x", Off }, ""},
		"told to do so": {func(o *Options) { o.Insecure = true }, ""},
	} {
		o := DefaultOptions()
		o.Host = "0.0.0.0"
		c.change(&o)
		p, err := o.plan()
		if err == nil {
			_, err = loadSecurity(p, slog.New(slog.DiscardHandler))
		}
		if (err == nil) != (c.missing == "") || (err != nil && !strings.Contains(err.Error(), c.missing)) {
			t.Errorf("%s: %v, want %q", name, err, c.missing)
		}
	}
}

func TestClusterKeyFileAsPeopleSaveIt(t *testing.T) {
	const key = "0123456789abcdef"
	for _, text := range []string{key, key + "\n", "\ufeff" + key + " \r\n\r\n", "\xff\xfe" + strings.Join(strings.Split(key+"\n", ""), "\x00") + "\x00"} {
		if got, err := readClusterKey(writeFile(t, text)); err != nil || string(got) != key {
			t.Errorf("%q: %q, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{key[1:]: "shorter than 16", key + "\nmore": "one line"} {
		if _, err := readClusterKey(writeFile(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}
