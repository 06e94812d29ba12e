package cli

import (
	"cmp"
	"context"
	"net/http"
	"path"

	"github.com/spf13/cobra"

	"kvd/client"
)

// completePath completes the first count arguments, or all if count is negative.
func (r *remote) completePath(count int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		var paths []string
		directive := cobra.ShellCompDirectiveNoFileComp
		if len(args) == count || flagsFromEnvironment(cmd.Flags()) != nil {
			return nil, directive
		}
		r.timeout = completionTimeout
		dir, prefix := path.Split(cmp.Or(typed, "/"))
		// A completion has no way to show an error.
		_ = r.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			entries, err := listDir(ctx, c, trimDir(dir), prefix)
			for i := 0; err == nil && i < len(entries); i++ {
				if paths = append(paths, entries[i].marked(entries[i].path)); entries[i].IsDir {
					directive |= cobra.ShellCompDirectiveNoSpace
				}
			}
			return err
		})
		return paths, directive
	}
}

func (o *operator) completeMember(cmd *cobra.Command, args []string, _ string) (ids []string, _ cobra.ShellCompDirective) {
	if len(args) == 0 && flagsFromEnvironment(cmd.Flags()) == nil {
		status, _ := o.status(cmd.Context(), http.MethodGet, "/v1/status") // without a node there is nothing to offer
		for _, m := range status.Members {
			ids = append(ids, printable(m.ID))
		}
	}
	return ids, cobra.ShellCompDirectiveNoFileComp
}
