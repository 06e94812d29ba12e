package filecmd

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestSessionIsThatOfTheLatestCheckinThatWasNotRefused(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		const count = 5
		var c checkins
		var settle [count]func(bool)
		var refused [count]bool
		for i := range settle {
			settle[i] = c.begin(fmt.Sprint(i))
		}
		for _, i := range random.Perm(count) {
			refused[i] = random.IntN(3) > 0
			settle[i](refused[i])
			want := ""
			for j := range refused {
				if !refused[j] {
					want = fmt.Sprint(j)
				}
			}
			if got, ok := c.session(); got != want || ok != (want != "") {
				t.Fatalf("with %v refused, the session is %q, %v", refused, got, ok)
			}
		}
		if kept := c.names.Len(); kept > 1 {
			t.Fatalf("%d names are kept after every checkin has settled", kept)
		}
	}
}
