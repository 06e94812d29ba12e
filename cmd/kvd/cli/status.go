package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/proto/httpapi"
)

// quickHashBytes is the most live data that status hashes unasked.
const quickHashBytes = 256 << 20

// report is what status prints.
type report struct {
	httpapi.Status
	Hashes *httpapi.Hashes `json:"hashes,omitempty"`
}

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each member's role, lag, sizes and hash",
		Long: "Show each member's role, revision, lag in log entries, sizes, and the hash of its data at one revision.\n" +
			"The exit code is 5 without a leader, and 1 if a member does not answer or the hashes differ.",
		Example: "  kvd status\n  kvd status --http db1 --hashes --json",
		Args:    arguments(0, 0),
	}
	node, asJSON := addOperatorFlags(cmd), addJSONFlag(cmd)
	hashes := cmd.Flags().Bool("hashes", false, "hash every member's data (default: if there is at most "+formatBytes(quickHashBytes)+")")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var r report
		if r.Status, err = node.status(cmd.Context(), http.MethodGet, "/v1/cluster"); err != nil {
			return err
		}
		if *hashes || !cmd.Flags().Changed("hashes") && r.LiveBytes <= quickHashBytes {
			note := newProgress(cmd.ErrOrStderr(), "", 0)
			note.say("Hashing " + formatBytes(r.LiveBytes) + " on each member")
			err := node.fetch(cmd.Context(), http.MethodPost, "/v1/hashes", &r.Hashes)
			if note.clear(); err != nil {
				return err
			}
		}
		if *asJSON {
			return cmp.Or(writeJSON(cmd.OutOrStdout(), r), r.trouble())
		}
		return cmp.Or(r.write(cmd.OutOrStdout()), r.trouble())
	}
	return cmd
}

func (r report) hashOf(id string) httpapi.MemberHash {
	if r.Hashes != nil {
		if i := slices.IndexFunc(r.Hashes.Members, func(m httpapi.MemberHash) bool { return m.ID == id }); i >= 0 {
			return r.Hashes.Members[i]
		}
	}
	return httpapi.MemberHash{}
}

func (r report) write(out io.Writer) error {
	fmt.Fprintf(out, "Cluster %s as %s sees it: leader %s, term %d, revision %d\n\n",
		printable(r.Cluster), printable(r.ID), printable(cmp.Or(r.Leader, "none")), r.Term, r.Revision)
	table := newListing(out, true, "ID", "ROLE", "PEER", "VERSION", "REVISION", "LAG", "LIVE", "FILE", "LOG", "HASH")
	var notes []string
	hashed := 0
	for _, m := range r.Members {
		hash := r.hashOf(m.ID)
		row := []any{m.ID, m.Role, m.PeerAddr, "-", "-", "-", "-", "-", "-"}
		if s := m.State; s != nil {
			row = append(row[:3], s.Version, s.Revision, s.Lag, formatBytes(s.LiveBytes), formatBytes(s.StoreFileBytes), formatBytes(s.LogBytes))
		}
		if err := table.row(append(row, fmt.Sprintf("%.12s", cmp.Or(hash.Hash, "-")))...); err != nil {
			return err
		}
		switch {
		case hash.Hash != "":
			hashed++
		case m.Error != "":
			notes = append(notes, m.ID+" does not answer: "+m.Error)
		case hash.Error != "":
			notes = append(notes, m.ID+" has no hash: "+hash.Error)
		}
	}
	switch {
	case r.Hashes == nil && r.LiveBytes > quickHashBytes:
		notes = append(notes, "Add --hashes to compare the members' data.")
	case hashed > 1 && r.Hashes.Equal:
		notes = append(notes, fmt.Sprintf("The %d hashes are equal at revision %d.", hashed, r.Hashes.Revision))
	}
	err := table.flush()
	for i, note := range notes {
		if i == 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintln(out, printable(note))
	}
	return err
}

// trouble returns the gravest thing that is wrong with the cluster.
func (r report) trouble() error {
	if r.Hashes != nil && !r.Hashes.Equal {
		return fmt.Errorf("the members' data differs at revision %d", r.Hashes.Revision)
	}
	if r.Leader == "" {
		return fmt.Errorf("%w: %s knows of no leader", kverr.ErrUnavailable, r.ID)
	}
	if slices.ContainsFunc(r.Members, func(m httpapi.Member) bool { return m.State == nil }) {
		return errors.New("not every member answers")
	}
	return nil
}
