package obigclient

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/netaddr"
	"kvd/internal/testutil"
)

func TestNameLookupDoesNotCountAgainstTheNode(t *testing.T) {
	for _, addr := range []string{"db1", "doozer:?ca=db1"} {
		errLookedUp := errors.New("the lookup was waited for")
		synctest.Test(t, func(t *testing.T) {
			dialer := testutil.Value(NewDialer([]string{addr}, "", "", nil))
			defer dialer.Close()
			dialer.resolver = netaddr.NewResolver(func(context.Context, string) ([]string, error) {
				time.Sleep(3 * dialTimeout) // on the simulated clock
				return nil, errLookedUp
			})
			_, _, err := dialer.Connect(t.Context())
			if err == nil || !strings.Contains(err.Error(), errLookedUp.Error()) {
				t.Errorf("%s: %v", addr, err)
			}
		})
	}
}
