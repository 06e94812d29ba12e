package cli

import (
	"cmp"
	"context"
	"net/http"
	"path"
	"time"

	"github.com/spf13/cobra"

	"kvd/client"
)

// completionTimeout bounds the wait for the cluster after a press of Tab.
const completionTimeout = time.Second

// completePath returns a function that completes the first count arguments as paths
// in the store. count may be unlimited. A failure yields no choices, since a
// completion has no way to show an error.
func (r *remote) completePath(count int) cobra.CompletionFunc {
	return func(
		cmd *cobra.Command, args []string, typed string,
	) ([]string, cobra.ShellCompDirective) {
		directive := cobra.ShellCompDirectiveNoFileComp
		if len(args) == count {
			return nil, directive
		}
		// Cobra does not run the completed command's hooks, which would do this.
		if err := flagsFromEnvironment(cmd.Flags()); err != nil {
			return nil, directive
		}
		r.timeout = completionTimeout
		dir, prefix := path.Split(cmp.Or(withSlash(typed), "/"))
		entries, err := r.list(cmd.Context(), trimDir(dir), prefix)
		if err != nil {
			return nil, directive
		}
		var paths []string
		for _, entry := range entries {
			choice := entry.path + entry.suffix()
			if withSlash(typed) != typed {
				choice = choice[1:] // a shell offers only what starts as the typed word does
			}
			paths = append(paths, choice)
			if entry.IsDir {
				directive |= cobra.ShellCompDirectiveNoSpace // the user may go on typing below it
			}
		}
		return paths, directive
	}
}

// list is listDir within the timeout.
func (r *remote) list(ctx context.Context, dir, prefix string) (entries []dirEntry, err error) {
	err = r.runRequest(ctx, func(ctx context.Context, c *client.Client) (err error) {
		entries, err = listDir(ctx, c, dir, prefix)
		return err
	})
	return entries, err
}

// completeMember completes the first argument as the id of a member.
func (o *operator) completeMember(
	cmd *cobra.Command, args []string, _ string,
) ([]string, cobra.ShellCompDirective) {
	const directive = cobra.ShellCompDirectiveNoFileComp
	if len(args) > 0 {
		return nil, directive
	}
	if err := flagsFromEnvironment(cmd.Flags()); err != nil {
		return nil, directive
	}
	o.timeout = completionTimeout
	node, err := o.node(cmd.Context())
	if err != nil {
		return nil, directive
	}
	// After a failure there are no members to offer.
	status, _ := node.fetchStatus(cmd.Context(), http.MethodGet, "/v1/status")
	var ids []string
	for _, m := range status.Members {
		ids = append(ids, printable(m.ID))
	}
	return ids, directive
}
