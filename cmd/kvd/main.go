// Command kvd is a replicated key-value and coordination server, and its client.
package main

import (
	"os"

	"kvd/cmd/kvd/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:]))
}
