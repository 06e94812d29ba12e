package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/proto/httpapi"
)

// quickHashBytes is the most live data that status hashes without --hashes.
const quickHashBytes = 256 << 20

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each member's role, lag, sizes and hash",
		Long: "Show each member's role, revision, lag in log entries, sizes, " +
			"and the hash of its data at one revision.\n" +
			"The exit code is 5 without a leader, " +
			"and 1 if a member does not answer or has a damaged file, or the hashes differ.",
		Example: "  kvd status\n  kvd status --addr db1,db2 --hashes --json",
		Args:    argCount(0, 0),
	}
	cluster := addOperatorFlags(cmd)
	asJSON := addJSONFlag(cmd)
	hashes := cmd.Flags().Bool("hashes", false,
		"hash every member's data (default: if there is at most "+formatBytes(quickHashBytes)+")")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		node, err := cluster.node(cmd.Context())
		if err != nil {
			return err
		}
		status, err := node.fetchStatus(cmd.Context(), http.MethodGet, "/v1/cluster")
		if err != nil {
			return err
		}
		r := report{Status: status}
		// Hashing reads every value, and a node stops at one that is damaged.
		wantHashes := r.LiveBytes <= quickHashBytes && !slices.ContainsFunc(r.Members, isDamaged)
		if cmd.Flags().Changed("hashes") {
			wantHashes = *hashes
		}
		if wantHashes {
			size := formatBytes(r.LiveBytes)
			note := showNote(cmd.ErrOrStderr(), "Hashing "+size+" on each member")
			err := node.fetch(cmd.Context(), http.MethodPost, "/v1/hashes", &r.Hashes)
			note.clear()
			if err != nil {
				return err
			}
		}
		if *asJSON {
			err = writeJSON(cmd.OutOrStdout(), r)
		} else {
			err = r.write(cmd.OutOrStdout())
		}
		if err != nil {
			return err
		}
		return r.problem()
	}
	return cmd
}

// report is what status prints, and the form of its --json.
type report struct {
	httpapi.Status
	Hashes *httpapi.Hashes `json:"hashes,omitempty"` // nil if none were asked for
}

// hashOf returns the zero value for a member that was not asked for its hash.
func (r report) hashOf(id string) httpapi.MemberHash {
	if r.Hashes == nil {
		return httpapi.MemberHash{}
	}
	for _, hash := range r.Hashes.Members {
		if hash.ID == id {
			return hash
		}
	}
	return httpapi.MemberHash{}
}

// write prints the report for a person: a heading, a table of the members, and notes.
func (r report) write(out io.Writer) error {
	leader := cmp.Or(r.Leader, "none")
	fmt.Fprintf(out, "Cluster %s as %s sees it: leader %s, term %d, revision %d\n\n",
		printable(r.Cluster), printable(r.ID), printable(leader), r.Term, r.Revision)
	rows := newListing(out, true,
		"ID", "ROLE", "PEER", "VERSION", "REVISION", "LAG", "LIVE", "FILE", "LOG", "HASH")
	for _, m := range r.Members {
		if err := rows.row(r.memberRow(m)...); err != nil {
			return err
		}
	}
	if err := rows.flush(); err != nil {
		return err
	}
	notes := r.notes()
	if len(notes) > 0 {
		fmt.Fprintln(out)
	}
	for _, note := range notes {
		fmt.Fprintln(out, printable(note))
	}
	return nil
}

// memberRow returns a member's cells in the table, with dashes for what it did not tell.
func (r report) memberRow(m httpapi.Member) []any {
	row := []any{m.ID, m.Role, m.PeerAddr}
	if s := m.State; s != nil {
		row = append(row, s.Version, s.Revision, s.Lag,
			formatBytes(s.LiveBytes), formatBytes(s.StoreFileBytes), formatBytes(s.LogBytes))
	} else {
		row = append(row, "-", "-", "-", "-", "-", "-")
	}
	shortHash := fmt.Sprintf("%.12s", r.hashOf(m.ID).Hash)
	return append(row, orDash(shortHash))
}

// notes returns the lines below the table: why a member's cells are missing, who
// holds up an upgrade, and what came of comparing the hashes.
func (r report) notes() []string {
	var notes []string
	hashed := 0
	for _, m := range r.Members {
		hash := r.hashOf(m.ID)
		switch {
		case hash.Hash != "":
			hashed++
		case m.Error != "":
			notes = append(notes, m.ID+" does not answer: "+m.Error)
		case hash.Error != "":
			notes = append(notes, m.ID+" has no hash: "+hash.Error)
		}
		if m.State != nil && m.State.DiskLow {
			notes = append(notes, "The disk of "+m.ID+" is nearly full.")
		}
	}
	if len(r.ToUpgrade) > 0 {
		notes = append(notes, fmt.Sprintf(
			"The cluster stays at version %d until these run a newer kvd: %s.",
			r.ClusterVersion, strings.Join(r.ToUpgrade, ", ")))
	}
	switch {
	case r.Hashes == nil && r.LiveBytes > quickHashBytes:
		notes = append(notes, "Add --hashes to compare the members' data.")
	case hashed > 1 && r.Hashes.Equal:
		notes = append(notes,
			fmt.Sprintf("The %d hashes are equal at revision %d.", hashed, r.Hashes.Revision))
	}
	return notes
}

func isDamaged(m httpapi.Member) bool { return m.State != nil && m.State.Damaged }

// problem returns the gravest thing that is wrong with the cluster, or nil.
func (r report) problem() error {
	if r.Hashes != nil && !r.Hashes.Equal {
		return fmt.Errorf("the members' data differs at revision %d", r.Hashes.Revision)
	}
	if r.Leader == "" {
		return fmt.Errorf("%w: %s knows of no leader", kverr.ErrUnavailable, r.ID)
	}
	for _, m := range r.Members {
		if isDamaged(m) {
			return fmt.Errorf("%s has a damaged file; its log says which", printable(m.ID))
		}
	}
	if slices.ContainsFunc(r.Members, func(m httpapi.Member) bool { return m.State == nil }) {
		return errors.New("not every member answers")
	}
	return nil
}
