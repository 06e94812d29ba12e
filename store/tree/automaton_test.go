package tree

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"kvd/internal/limits"
	"kvd/internal/testutil"
)

var globToRegexp = strings.NewReplacer("**", ".*", "*", "[^/]*", "?", "[^/]", ".", `\.`)

// randomPath returns a legal path of about size bytes.
func randomPath(rng *rand.Rand, size int) string {
	path := []byte("/a")
	for len(path) < size {
		path = append(path, []string{"a", "a", "b", ".", "/a", "/b"}[rng.IntN(6)]...)
	}
	return string(path)
}

// blur turns some characters of path into wildcards or other characters, so that
// the result comes close to matching it.
func blur(rng *rand.Rand, path string) string {
	pattern := "/"
	for _, c := range path[1:] {
		switch {
		case rng.IntN(len(path)) == 0:
			pattern += []string{"b", "?", "*", "??"}[rng.IntN(4)]
		case c != '/' && rng.IntN(4) == 0:
			pattern += []string{"?", "*", "**", "***", "*?"}[rng.IntN(5)]
		default:
			pattern += string(c)
		}
	}
	return pattern
}

func TestGlobsMatchWhatTheirRegularExpressionsDo(t *testing.T) {
	const seed, trials = 1, 1500
	rng := rand.New(rand.NewPCG(seed, 0))
	matched := 0
	for range trials {
		size := []int{3, 6, 12, 70, 140}[rng.IntN(5)] // the larger ones take several words
		original := randomPath(rng, size)
		pattern := blur(rng, original)
		glob := testutil.Value(ParseGlob(pattern))
		expr := regexp.MustCompile("^" + globToRegexp.Replace(pattern) + "$")
		for _, path := range []string{original, original + "/a", randomPath(rng, size)} {
			want := expr.MatchString(path)
			if glob.Match(path) != want || glob.MatchKey(fileKey(path)) != want {
				t.Fatalf("seed %d: %q against %q should be %v", seed, pattern, path, want)
			}
			if want {
				matched++
			}
		}
	}
	if matched < trials/2 || matched > 2*trials {
		t.Errorf("%d of %d paths matched, which tests one answer too little", matched, 3*trials)
	}
}

func BenchmarkMatchLongestGlob(b *testing.B) {
	glob := testutil.Value(ParseGlob("/**" + strings.Repeat("?", limits.Path-5) + "*b"))
	path := "/" + strings.Repeat("a", limits.Path-1)
	for b.Loop() {
		glob.Match(path)
	}
}
