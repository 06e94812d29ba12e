package cli

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"kvd/internal/testutil"
)

func TestSmallWritesNameTheClusterOnATerminal(t *testing.T) {
	t.Parallel()
	// A new terminal echoes what is written to this end of it.
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Skip("no terminal:", err)
	}
	defer terminal.Close()
	echo := bufio.NewReader(terminal)
	u := newUser(t, prod)
	for _, line := range []string{"set /a 1", "del /a", "table put k t a c=v", "table del k t a"} {
		args := append(strings.Fields(line), "--addr", u.addr)
		run(t.Context(), args, nil, io.Discard, terminal)
		fmt.Fprint(terminal, "$")
		u.matches(line, testutil.Value(echo.ReadString('$')),
			"Cluster prod at "+u.addr+", revision #.\r\n$")
	}
}
