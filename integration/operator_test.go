package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/httpapi"
)

// mustRun runs kvd, and fails unless it ends with the code and says the text on either output.
func mustRun(t *testing.T, code int, text string, args ...string) *harness.Process {
	t.Helper()
	p := harness.Run(t, args...)
	if got := p.Wait(); got != code || !strings.Contains(p.Stdout()+p.Log(), text) {
		t.Fatalf("kvd %s: exit %d, want %d and %q:\n%s%s", strings.Join(args, " "), got, code, text, p.Stdout(), p.Log())
	}
	return p
}

// awaitMembers waits until n lists just these members, as "id" for a voter and "id*" for a replica.
func awaitMembers(t *testing.T, n *harness.Node, want string) {
	t.Helper()
	testutil.Retry(t, "members "+want, func() error {
		var status httpapi.Status
		if err := n.GetJSON("/v1/status", &status); err != nil {
			return err
		}
		var got []string
		for _, m := range status.Members {
			id := m.ID
			if !m.Voter {
				id += "*"
			}
			got = append(got, id)
		}
		if strings.Join(got, " ") != want {
			return fmt.Errorf("%s lists %q", n.Name, got)
		}
		return nil
	})
}

// requireEqualReplicas waits until `kvd status` has a hash of every member. They must never differ.
func requireEqualReplicas(t *testing.T, n *harness.Node, members int) {
	t.Helper()
	testutil.Retry(t, "a hash of each member", func() error {
		p := harness.Run(t, "status", "--json", "--http", n.HTTPAddr)
		var report struct{ Hashes httpapi.Hashes }
		if err := json.Unmarshal([]byte(p.Stdout()), &report); err != nil {
			return fmt.Errorf("%w: %s", err, p.Log())
		}
		holders := map[string]int{}
		for _, m := range report.Hashes.Members {
			if m.Hash != "" {
				holders[m.Hash]++
			}
		}
		if len(holders) > 1 {
			t.Fatalf("the replicas differ: %+v", report.Hashes)
		}
		if p.Wait() != 0 || len(report.Hashes.Members) != members || holders[report.Hashes.Members[0].Hash] != members {
			return fmt.Errorf("%+v: %s", report.Hashes, p.Log())
		}
		return nil
	})
}
