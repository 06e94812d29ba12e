package httpapi

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"kvd/internal/testutil"
	"kvd/raftfsm/datadir"
	"kvd/service/servicetest"
)

func TestClusterShowsEachMemberAndSurvivesTheirLoss(t *testing.T) {
	t.Parallel()
	cluster := servicetest.NewCluster(t, 3)
	sites := serveAll(t, cluster)
	s := sites[0]
	servicetest.Set(t, cluster.Nodes[0], "/a", "1")
	testutil.Eventually(t, "one leader and no lag", func() bool {
		status, leaders := fetch[Status](s, "GET", "/v1/cluster"), 0
		for _, m := range status.Members {
			if m.State == nil || m.State.Lag != 0 || m.State.Revision != status.Revision || m.State.LiveBytes == 0 {
				return false
			}
			leaders += int(oneIf(m.Role == RoleLeader))
		}
		return leaders == 1 && len(status.Members) == 3
	})

	for i := 1; i < 3; i++ {
		sites[i].close()
		cluster.Stop(i)
	}
	if status, body := s.ask("GET", "/readyz"); status != 503 {
		t.Errorf("ready without a quorum: %d %s", status, body)
	}
	if status, body := s.ask("POST", "/v1/backup"); status != 503 {
		t.Errorf("a backup without a quorum: %d %.50q", status, body)
	}
	members := fetch[Status](s, "GET", "/v1/cluster").Members
	if members[0].State == nil || members[1].State != nil || members[1].Error == "" {
		t.Errorf("the members are %+v", members)
	}
	if hashes := fetch[Hashes](s, "POST", "/v1/hashes").Members; hashes[0].Hash == "" || hashes[2].Error == "" {
		t.Errorf("the hashes are %+v", hashes)
	}
	if page := fetch[dirPage](s, "GET", "/ui/data/dir?path=/"); page.Entries[0].Name != "a" {
		t.Errorf("the web view has %+v", page)
	}
}

func TestHashesWaitForASlowMemberAndShowADifferentOne(t *testing.T) {
	t.Parallel()
	cluster := servicetest.NewCluster(t, 2)
	sites := serveAll(t, cluster)
	servicetest.Set(t, cluster.Nodes[0], "/a", "1")
	var hashes Hashes
	testutil.Eventually(t, "both hashes", func() bool {
		hashes = fetch[Hashes](sites[0], "POST", "/v1/hashes")
		return hashes.Members[1].Error == ""
	})
	if !hashes.Equal || hashes.Members[0].Hash == "" || hashes.Members[0].Hash != hashes.Members[1].Hash {
		t.Fatalf("equal replicas gave %+v", hashes)
	}

	servicetest.Set(t, cluster.Nodes[0], "/a", "2")
	answers := make(chan string, 3)
	answers <- ""
	answers <- ""
	answers <- hashes.Members[1].Hash
	cluster.Nodes[1].HandleInquiry("admin/hash", func([]byte) ([]byte, error) { return []byte(<-answers), nil })
	if stale := fetch[Hashes](sites[0], "POST", "/v1/hashes"); stale.Equal || len(stale.Members) != 2 {
		t.Fatalf("a member with an old value gave %+v", stale)
	}
}

func TestBackupsAreWholeAndOneAtATime(t *testing.T) {
	t.Parallel()
	s := serve(t, servicetest.Start(t))
	servicetest.Set(t, s.api.Service, "/a", "just acknowledged")
	_, body := s.ask("POST", "/v1/backup")
	testutil.Must(t, datadir.ReadBackup(io.Discard, strings.NewReader(body)))
	if !strings.Contains(body, "just acknowledged") {
		t.Error("the backup lacks the latest write")
	}
	operator := testutil.Value(servicetest.Caller(s.api.Service).Operator())
	// The first backup has been received, but its handler may not have returned yet.
	testutil.Retry(t, "a backup to begin", func() error {
		return operator.Backup(t.Context(), func(int64) io.Writer {
			if status, _ := s.ask("POST", "/v1/backup"); status != 409 {
				t.Errorf("a second backup got %d", status)
			}
			return io.Discard
		})
	})
}

func TestMetricsFollowTheNode(t *testing.T) {
	t.Parallel()
	node := servicetest.Start(t)
	s := serve(t, node)
	contend(t, node)
	s.ask("DELETE", "/v1/members/invented")
	_, metrics := s.ask("GET", "/metrics")
	for _, line := range []string{
		"kvd_has_leader 1", "kvd_is_leader 1", "kvd_leader_changes_total 1", "kvd_voters 1", "kvd_sessions 2", "kvd_transaction_locks 1",
		fmt.Sprint("kvd_revision ", node.Status().Rev), `kvd_http_requests_total{code="404",route="/v1/members/{id}"} 1`,
	} {
		if !strings.Contains(metrics, "\n"+line+"\n") {
			t.Errorf("no line %q", line)
		}
	}
	if strings.Contains(metrics, "invented") {
		t.Error("a client's text is in the metrics")
	}
}

func TestEveryRouteAndMetricIsDocumented(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/http.md")
	testutil.Must(t, err)
	manual = append(manual, testutil.Value(os.ReadFile("../../docs/disks.md"))...)
	s := serve(t, servicetest.Start(t))
	s.ask("GET", "/healthz")
	_, metrics := s.ask("GET", "/metrics")
	names := regexp.MustCompile(`(?m)^kvd_\w+`).FindAllString(metrics, -1)
	for _, route := range Routes() {
		if strings.HasPrefix(route.Pattern, "/v1/") {
			names = append(names, route.Method+" "+strings.TrimSuffix(route.Pattern, "{id}"))
		}
	}
	for _, name := range names {
		if !strings.Contains(string(manual), "`"+name) {
			t.Errorf("the manual lacks %s", name)
		}
	}
}
