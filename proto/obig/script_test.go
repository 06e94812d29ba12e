package obig

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// TestScripts plays testdata/*.txt on three nodes. "== name" starts a case, and
// each other line is a step on connection a, b or c, which are on different nodes:
//
//	a WORDS = REPLY     send a request and compare the reply; * is any
//	a WORDS -> name     keep the number in the reply as $name
//	a &id WORDS         send without waiting
//	a &id = REPLY       take the next frame under that id; so does "-> name"
//	a &id waits         it is unanswered, though later requests are answered
//	a close
//
// $ks and $ks2 are names of the case's own. See words for the notation.
func TestScripts(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for i, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for j, script := range strings.Split(string(text), "== ")[1:] {
			name, steps, _ := strings.Cut(script, "\n")
			t.Run(name, func(t *testing.T) {
				keyspace := fmt.Sprintf("ks%d.%d", i, j)
				p := player{t, nodes, map[string]*textClient{}, map[string]string{"ks": keyspace, "ks2": keyspace + "b"}}
				for line := range strings.Lines(steps) {
					line = strings.TrimSpace(line)
					if line != "" && line[0] != '#' {
						p.play(line)
					}
				}
			})
		}
	}
}

type player struct {
	t       *testing.T
	nodes   []string
	clients map[string]*textClient
	vars    map[string]string
}

func (p *player) play(line string) {
	name, step, _ := strings.Cut(os.Expand(line, func(name string) string { return p.vars[name] }), " ")
	if p.clients[name] == nil {
		p.clients[name] = dialText(p.t, p.nodes[name[0]-'a'])
	}
	c := p.clients[name]
	if step == "close" {
		c.Close()
		return
	}
	step, want, compares := strings.Cut(step, " = ")
	step, variable, keeps := strings.Cut(step, " -> ")
	id := "step"
	if step[0] == '&' {
		id, step, _ = strings.Cut(step[1:], " ")
	}
	if step == "waits" {
		// The second write is proposed after anything that earlier requests set off.
		c.want("NOOP", "+OK")
		c.want("NOOP", "+OK")
		if early := c.early[id]; len(early) > 0 {
			p.t.Fatalf("%s: got %s", line, early[0])
		}
		return
	}
	if step != "" {
		c.send(id, words(step)...)
	}
	if keeps {
		got := c.receive(id).String()
		p.vars[variable] = strings.Trim(got, ":[]")
		if got[0] == '-' || !isNumber([]byte(p.vars[variable])) {
			p.t.Fatalf("%s: got %s", line, got)
		}
	} else if compares {
		if got := c.receive(id).String(); got != want && want != "*" {
			p.t.Fatalf("%s: got %s", line, got)
		}
	}
}
