package auth

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/kverr"
)

const (
	client    = "192.0.2.1:1000"
	roleLines = `[
{"role": "admin", "password": "hunter2", "perms": ["Replication", "Full_access"]},
{"role": "twin", "password": "hunter2", "perms": ["Read_only"]},
{"role": "viewer", "password": "sésame", "perms": ["Read_only"], "note": "extra fields are ignored"},
{"role": "mirror", "password": "copy", "perms": ["Replication"]}
]`
)

func save(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func roleFile(t *testing.T, text string) string {
	return save(t, filepath.Join(t.TempDir(), "roles.json"), text)
}

func load(t *testing.T, cfg Config) *Roles {
	t.Helper()
	r, err := Load(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func describe(g Grant, err error) string {
	switch {
	case errors.Is(err, kverr.ErrDenied) && !g.CanRead():
		return "refused"
	case err != nil:
		return err.Error()
	case g.CanWrite():
		return "write"
	case g.CanRead():
		return "read"
	}
	return "nothing"
}

func TestWhoMayDoWhat(t *testing.T) {
	file := roleFile(t, "\ufeff"+strings.ReplaceAll(roleLines, "\n", "\r\n")+"\r\n")
	for _, c := range []struct {
		cfg       Config
		anonymous string
		logins    map[string]string
	}{
		{Config{}, "write", map[string]string{"any:thing": "write"}},
		{Config{RWSecret: "w"}, "read", map[string]string{"*:": "read", "ro:": "read", "*:w": "write", "rw:w": "write", "rw:": "refused"}},
		{Config{RWSecret: "w", ROSecret: "r"}, "nothing", map[string]string{"*:": "refused", "*:r": "read", "ro:r": "read", "rw:r": "refused", "*:w": "write"}},
		{Config{File: file, RWSecret: "w"}, "nothing", map[string]string{"*:": "refused", "rw:w": "write", "admin:hunter2": "write"}},
		{Config{File: file}, "nothing", map[string]string{
			"admin:hunter2": "write", "twin:hunter2": "read", "*:hunter2": "write", "*:sésame": "read", "mirror:copy": "nothing",
			"admin:sésame": "refused", "admin:hunter": "refused", "stranger:hunter2": "refused", ":": "refused",
		}},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := load(t, c.cfg)
			if got := describe(r.Anonymous(), nil); got != c.anonymous {
				t.Errorf("%+v: a new connection may %s, want %s", c.cfg, got, c.anonymous)
			}
			for login, want := range c.logins {
				name, password, _ := strings.Cut(login, ":")
				challenge := NewChallenge()
				plain := describe(r.Login(t.Context(), client, name, password))
				hashed := describe(r.LoginHMAC(t.Context(), client, name, challenge, Respond([]byte(password), challenge)))
				if plain != want || hashed != want {
					t.Errorf("%+v: %s gets %s by password and %s by challenge, want %s", c.cfg, login, plain, hashed, want)
				}
			}
		})
	}
}

func TestRespondIsHMACSHA1(t *testing.T) { // RFC 2202, case 2
	if got := Respond([]byte("Jefe"), "what do ya want for nothing?"); got != "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79" {
		t.Error(got)
	}
}

func TestSecretsThatLeaveWritingOpenAreRefused(t *testing.T) {
	for _, cfg := range []Config{{ROSecret: "r"}, {RWSecret: "same", ROSecret: "same"}} {
		if _, err := Load(cfg); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
}

func TestBadRoleFileNamesLineAndCauseButNoPassword(t *testing.T) {
	const good = `{"role": "a", "password": "Zq", "perms": []}`
	for text, want := range map[string]string{
		"\n":                             "line 1: the file is empty",
		"```json\n[]\n```":               "line 1: not valid JSON: remove the Markdown fence",
		"[]":                             "line 1: expected a list",
		good:                             "line 1: expected a list",
		"[\n" + good + ",\n]":            "line 3: not valid JSON: a comma precedes",
		"[\n" + good + "\n" + good + "]": "line 3: not valid JSON: a comma, colon",
		"[\n" + good:                     "line 2: not valid JSON: the file ends",
		"[\n// who\n]":                   "line 2: not valid JSON: comments",
		"[" + good + ",\n" + good + "]":  `line 2: role "a" is defined twice`,

		`[{"role": "a", "password": Zq}]`:                           "not valid JSON",
		`[{"role": "a", "password": “Zq”}]`:                         "plain double quotes",
		`[{"role": "a", "password": "\Zq"}]`:                        "backslash",
		`[{"role": "a", "password": 1234, "perms": []}]`:            "password in quotes",
		`[{"role": "a", "pasword": "Zq", "perms": []}]`:             `lacks a "password"`,
		`[{"role": "a", "password": "Zq"}]`:                         `lacks "perms"`,
		`[{"role": "a", "password": "Zq", "perms": ["Zq"]}]`:        "unknown permission",
		`[{"role": "*", "password": "Zq", "perms": []}]`:            "reserved",
		`[{"role": "a ", "password": "Zq", "perms": []}]`:           "surrounding space",
		`[{"role": "a", "password": "Zq", "perms": [], "Perms":1}]`: `"perms" twice`,
		`[{"role": "a", "password": "Ze\u0301", "perms": []}]`:      "accent",
		`[null]`: "lacks its name",
	} {
		path := roleFile(t, text)
		_, err := Load(Config{File: path})
		_, problem, _ := strings.Cut(fmt.Sprint(err), path)
		if !strings.Contains(problem, want) || strings.Contains(strings.ReplaceAll(problem, "DOOZER", ""), "Z") || strings.Contains(problem, "1234") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestReloadChangesLiveGrants(t *testing.T) {
	path := roleFile(t, roleLines)
	r := load(t, Config{File: path})
	g, err := r.Login(t.Context(), client, "admin", "hunter2")
	for _, step := range []struct {
		old, new string
		loads    bool
		want     string
	}{
		{"]", "", false, "write"},
		{"Full_access", "Read_only", true, "read"},
		{"hunter2", "rotated", true, "nothing"},
		{"copy", "unrelated", true, "write"},
		{"admin", "successor", true, "nothing"},
	} {
		save(t, path, strings.ReplaceAll(roleLines, step.old, step.new))
		problem := r.Reload()
		if got := describe(g, err); (problem == nil) != step.loads || got != step.want {
			t.Errorf("%+v: reload gave %v, and the grant allows %s", step, problem, got)
		}
	}
}

func TestGuessingIsSlowAcrossConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := load(t, Config{RWSecret: "w", ROSecret: "r"})
		timed := func(addr string) time.Duration {
			start := time.Now()
			if _, err := r.Login(t.Context(), addr, "rw", "w"); err != nil {
				t.Errorf("%s: %v", addr, err)
			}
			return time.Since(start)
		}
		var guessers sync.WaitGroup
		var mu sync.Mutex
		verdicts := 0
		for i := range 200 {
			guessers.Go(func() {
				_, err := r.Login(t.Context(), fmt.Sprintf("[2001:db8::%x]:%d", i, 1000+i), "rw", "guess")
				mu.Lock()
				defer mu.Unlock()
				if !strings.Contains(err.Error(), "too many") {
					verdicts++
				}
			})
		}
		guessers.Wait()
		if verdicts < 10 || verdicts > 20 {
			t.Errorf("%d of 200 parallel guesses got a verdict in %v", verdicts, patience)
		}

		// Hanging up on a slow answer does not shorten the next one.
		time.Sleep(longestDelay)
		hungUp, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := r.Login(hungUp, "[2001:db8::1]:1", "rw", "guess"); err == nil {
			t.Error("a guess passed")
		}
		other := timed(client)
		same := timed("[2001:db8::2]:2")
		if other != 0 || same != longestDelay {
			t.Errorf("another host waited %v and the guesser's %v", other, same)
		}
		time.Sleep(2 * forgetAfter)
		timed(client)
		if len(r.throttle.penalties) != 0 {
			t.Error("the penalty was never forgotten")
		}
	})
}

func TestPenaltiesAreBounded(t *testing.T) {
	var th throttle
	for i := range 2 * maxHosts {
		th.takeTurn(hostOf(fmt.Sprintf("10.0.%d.%d:1", i/256, i%256)), false)
	}
	if n := len(th.penalties); n != maxHosts+1 {
		t.Errorf("%d hosts are remembered", n)
	}
}
