package integration

import (
	"fmt"
	"testing"

	"kvd/integration/harness"
)

func TestWriteOnOneNodeIsReadAtOnceOnAnother(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	var conns []*harness.Doozer
	for _, n := range c.Nodes {
		conns = append(conns, n.Doozer())
	}
	for i := range 90 {
		writer, reader, value := conns[i%3], conns[i/3%3], fmt.Sprint(i)
		cas, err := writer.Set(t.Context(), "/file", harness.Clobber, value)
		if err != nil {
			t.Fatal(err)
		}
		if got, gotCas, err := reader.Get(t.Context(), "/file"); got != value || gotCas != cas || err != nil {
			t.Fatalf("wrote %q at %d, then read %q at %d, %v", value, cas, got, gotCas, err)
		}
	}
	c.Leader()
}
