// Package integration tests kvd as its users meet it: real processes, real
// sockets, and faults.
package integration

import (
	"testing"

	"kvd/integration/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
