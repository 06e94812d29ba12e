package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/go-zookeeper/zk"
)

const (
	// zooKeeperClasses come with Debian's libzookeeper-java.
	zooKeeperClasses      = "/usr/share/java/zookeeper.jar:/usr/share/java/slf4j-nop.jar"
	zooKeeperClientPort   = "2181"
	zooKeeperPeerPort     = "2888"
	zooKeeperElectionPort = "3888"
)

type zooKeeper struct{}

func (zooKeeper) name() string             { return "zookeeper" }
func (zooKeeper) supports(w workload) bool { return w.basic }

func (zooKeeper) ports() []string {
	return []string{zooKeeperClientPort, zooKeeperPeerPort, zooKeeperElectionPort}
}

func (zooKeeper) version(ctx context.Context) (string, error) {
	const mainClass = "org.apache.zookeeper.version.VersionInfoMain"
	text, err := output(ctx, "java", "-cp", zooKeeperClasses, mainClass)
	if err != nil {
		return "", fmt.Errorf("ZooKeeper needs Java and Debian's libzookeeper-java: %w", err)
	}
	_, version, _ := strings.Cut(text, "version ")
	version, _, _ = strings.Cut(version, " ")
	return "ZooKeeper " + version, nil
}

func (zooKeeper) command(hosts []string, i int, dir string) ([]string, error) {
	config := "tickTime=2000\ninitLimit=10\nsyncLimit=5\nadmin.enableServer=false\n"
	config += fmt.Sprintf("dataDir=%s\nclientPortAddress=%s\nclientPort=%s\n",
		dir, hosts[i], zooKeeperClientPort)
	for j, host := range hosts {
		config += fmt.Sprintf("server.%d=%s:%s:%s\n",
			j+1, host, zooKeeperPeerPort, zooKeeperElectionPort)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	id := []byte(strconv.Itoa(i + 1))
	if err := os.WriteFile(filepath.Join(dir, "myid"), id, 0o600); err != nil {
		return nil, err
	}
	configPath := filepath.Join(dir, "zoo.cfg")
	if err := os.WriteFile(configPath, []byte(config), 0o600); err != nil {
		return nil, err
	}
	return []string{
		"java",
		"-Xmx1000m",        // the heap that ZooKeeper's own start script sets
		"-XX:-UsePerfData", // so that a killed JVM leaves no file behind
		"-cp", zooKeeperClasses,
		"org.apache.zookeeper.server.quorum.QuorumPeerMain", configPath,
	}, nil
}

// status gives a term for the leader only: a follower's epoch lags until the next write.
func (zooKeeper) status(ctx context.Context, host string) (status, error) {
	addr := net.JoinHostPort(host, zooKeeperClientPort)
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return status{}, err
	}
	defer socket.Close()
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	defer stop()
	if _, err := io.WriteString(socket, "srvr"); err != nil {
		return status{}, err
	}
	reply, err := io.ReadAll(socket)
	switch field(string(reply), "Mode") {
	case "follower":
		return status{}, nil
	case "leader":
		zxid, err := strconv.ParseUint(field(string(reply), "Zxid"), 0, 64)
		return status{leads: true, term: zxid >> 32}, err
	}
	return status{}, errors.Join(err, fmt.Errorf("%s says %q", host, reply))
}

func (zooKeeper) dial(ctx context.Context, host string) (conn, error) {
	addr := net.JoinHostPort(host, zooKeeperClientPort)
	silent := zk.WithLogger(log.New(io.Discard, "", 0))
	c, _, err := zk.Connect([]string{addr}, 30*time.Second, silent)
	if err != nil {
		return nil, err
	}
	// The client's calls take no context, but closing it ends them.
	return zooKeeperConn{c, context.AfterFunc(ctx, c.Close)}, nil
}

type zooKeeperConn struct {
	*zk.Conn
	release func() bool
}

func (c zooKeeperConn) close() {
	c.release()
	c.Close()
}

func (c zooKeeperConn) put(_ context.Context, key string, value []byte) (int64, error) {
	stat, err := c.Set(key, value, -1)
	if err != nil {
		return 0, err
	}
	return stat.Mzxid, nil
}

func (c zooKeeperConn) get(_ context.Context, key string) ([]byte, int64, error) {
	if _, err := c.Sync(key); err != nil {
		return nil, 0, err
	}
	value, stat, err := c.Get(key)
	if errors.Is(err, zk.ErrNoNode) {
		return nil, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	return value, stat.Mzxid, nil
}

func (c zooKeeperConn) create(_ context.Context, entries []entry) error {
	open := zk.WorldACL(zk.PermAll)
	_, err := c.Create(path.Dir(entries[0].key), nil, 0, open)
	if err != nil && !errors.Is(err, zk.ErrNodeExists) {
		return err
	}
	creates := each(entries, func(e entry) any {
		return &zk.CreateRequest{Path: e.key, Data: e.value, Acl: open}
	})
	_, err = c.Multi(creates...)
	return err
}
