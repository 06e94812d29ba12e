package doozer

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"kvd/internal/limits"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func TestStreamingFiles(t *testing.T) {
	t.Parallel()
	start(t).streaming().Script(`
		tag:0 verb:GET path:"/d/f" id:0             => tag:0 flags:3 cas:0 value:
		tag:-1 verb:SET path:"/d/f" cas:0 value:"x" => tag:-1 flags:3 cas:$one
		tag:1 verb:SET path:"/d/f" cas:0            => tag:1 flags:3 err_code:CAS_MISMATCH
		tag:1 verb:SET path:"/d/f" cas:999999       => tag:1 flags:3 err_code:CAS_MISMATCH
		tag:1 verb:SNAP                             => tag:1 flags:3 seqn:$snap id:1
		tag:1 verb:SET path:"/d/f" cas:$one         => tag:1 flags:3 cas:$two
		tag:1 verb:GET path:"/d/f"                  => tag:1 flags:3 cas:$two value:
		tag:1 verb:GET path:"/d/f" id:1             => tag:1 flags:3 cas:$one value:x
		tag:1 verb:STAT path:"/d/f" id:1            => tag:1 flags:3 cas:$one len:1
		tag:1 verb:STAT path:"/d"                   => tag:1 flags:3 cas:-2 len:1
		tag:1 verb:STAT path:"/e"                   => tag:1 flags:3 cas:0 len:0
		tag:1 verb:GET path:"/d"                    => tag:1 flags:3 err_code:ISDIR
		tag:1 verb:SET path:"/d/f/g" cas:-1         => tag:1 flags:3 err_code:NOTDIR
		tag:1 verb:DEL path:"/d/f/g" cas:-1         => tag:1 flags:3
		tag:1 verb:DEL path:"/d/f" cas:$two         => tag:1 flags:3
		tag:1 verb:WALK path:"/d/*" id:1            => tag:1 flags:1 cas:$one path:/d/f value:x | tag:1 flags:2
		tag:1 verb:DELSNAP id:1                     => tag:1 flags:3
		tag:1 verb:WALK path:"/d/*" id:1            => tag:1 flags:3 err_code:INVALID_SNAP
		tag:1 verb:GET path:"/d/f" id:-4            => tag:1 flags:3 err_code:INVALID_SNAP
		tag:1 verb:NOOP                             => tag:1 flags:3`)
}

func TestStreamingRefusals(t *testing.T) {
	t.Parallel()
	n := start(t)
	n.streaming().Script(`
		tag:1 path:"s" cas:0                      => tag:1 flags:3 err_code:UNKNOWN_VERB
		tag:1 verb:13                             => tag:1 flags:3 err_code:UNKNOWN_VERB
		verb:NOOP                                 => tag:0 flags:3 err_code:MISSING_ARG
		tag:1 verb:WATCH                          => tag:1 flags:3 err_code:MISSING_ARG
		tag:1 verb:CANCEL                         => tag:1 flags:3 err_code:MISSING_ARG
		tag:1 verb:ESET path:"/a"                 => tag:1 flags:3 err_code:MISSING_ARG
		tag:1 verb:GET path:"a b"                 => tag:1 flags:3 err_code:BAD_PATH err_detail:a b
		tag:1 verb:SYNCPATH path:"/*"             => tag:1 flags:3 err_code:BAD_PATH err_detail:/*
		tag:1 verb:LOCK path:""                   => tag:1 flags:3 err_code:BAD_PATH err_detail:
		tag:1 verb:CHECKIN path:"a/b" cas:0       => tag:1 flags:3 err_code:BAD_PATH err_detail:a/b
		tag:1 verb:MONITOR path:"/[a]"            => tag:1 flags:3 err_code:OTHER err_detail:invalid glob pattern: /[a]
		tag:1 verb:SET path:"/ping" cas:-1        => tag:1 flags:3 err_code:OTHER err_detail:permission denied...
		tag:1 verb:ELOCK path:"/a"                => tag:1 flags:3 err_code:OTHER err_detail:no live session...
		tag:1 verb:SET path:"/a" foreign_rev:0    => tag:1 flags:3 err_code:OTHER err_detail:wrong port: ...--doozer08-addr, which is off`)
	n.v08().Script(`verb:SET path:"/a" foreign_cas:0 => err_code:OTHER err_detail:wrong port: ... on host:8047`)
}

func TestStreamingListings(t *testing.T) {
	t.Parallel()
	n := start(t)
	n.fill(nil, "/d/a-b", "/d/a/z", "/d/c")
	n.streaming().Script(`
		tag:1 verb:GETDIR path:"/d" limit:0           => tag:1 flags:1 path:a | tag:1 flags:1 path:a-b | tag:1 flags:1 path:c | tag:1 flags:2
		tag:1 verb:GETDIR path:"/d" offset:-3 limit:1 => tag:1 flags:1 path:a | tag:1 flags:2
		tag:1 verb:GETDIR path:"/d" offset:2 limit:-1 => tag:1 flags:1 path:c | tag:1 flags:2
		tag:1 verb:GETDIR path:"/d" offset:9          => tag:1 flags:2
		tag:1 verb:GETDIR path:"/d/c"                 => tag:1 flags:3 err_code:NOTDIR
		tag:1 verb:GETDIR path:"/none"                => tag:1 flags:3 err_code:NOTDIR
		tag:1 verb:WALK path:"/d/**" limit:2          => ...path:/d/a/z value: | ...path:/d/a-b value: | tag:1 flags:2
		tag:1 verb:WALK path:"/d/**" offset:2 limit:2 => ...path:/d/c value: | tag:1 flags:2
		tag:1 verb:WALK path:"/d/**" limit:0          => tag:1 flags:2`)
}

func TestWatchAndCancel(t *testing.T) {
	t.Parallel()
	n := start(t)
	n.fill([]byte("old"), "/w/old")
	watcher := n.streaming().Script(`
		tag:7 verb:WATCH path:"/w/*"
		tag:7 verb:SET path:"/w/refused" cas:0 => tag:7 flags:3 err_code:TAG_IN_USE
		tag:1 verb:CANCEL id:1                 => tag:1 flags:3`)
	n.streaming().Script(`
		tag:1 verb:SET path:"/w/a" cas:0 value:"x" => tag:1 flags:3 cas:$set
		tag:1 verb:DEL path:"/w/none" cas:0        => tag:1 flags:3
		tag:1 verb:DEL path:"/w/a" cas:-1          => tag:1 flags:3`)
	watcher.Script(`
		=> tag:7 flags:1 seqn:$set cas:$set path:/w/a value:x | tag:7 flags:1 seqn:$del cas:0 path:/w/a value:
		tag:1 verb:CANCEL id:7                    => tag:1 flags:3
		tag:7 verb:SET path:"/w/b" cas:0          => tag:7 flags:3 cas:$b
		tag:7 verb:WATCH path:"/w/*" cas:$del     => tag:7 flags:1 seqn:$del cas:0 path:/w/a value: | tag:7 flags:1 seqn:$b cas:$b path:/w/b value:`)
}

func TestSyncPathWaitsForTheFile(t *testing.T) {
	t.Parallel()
	n := start(t)
	waiter := n.streaming().Script(`
		tag:1 verb:SYNCPATH path:"/s"
		tag:2 verb:NOOP => tag:2 flags:3`)
	n.streaming().Script(`tag:1 verb:SET path:"/s" cas:0 value:"x" => tag:1 flags:3 cas:$s`)
	waiter.Script(`
		=> tag:1 flags:3 cas:$s value:x
		tag:1 verb:SYNCPATH path:"/s" => tag:1 flags:3 cas:$s value:x`)
}

func TestMonitorHasNoGapOrOverlapUnderWrites(t *testing.T) {
	t.Parallel()
	n := start(t)
	paths := numbered("/m/%04d", 6000)
	n.fill(nil, paths[:2000]...)
	p, written := n.streaming(), make(chan struct{})
	go func() { defer close(written); n.fill(nil, paths[2000:]...) }()
	defer func() { <-written }()
	p.Send(`tag:1 verb:MONITOR path:"/m/*"`)
	changes := false
	for i, path := range paths {
		got := p.Reply()
		isChange := strings.Contains(got, "seqn")
		if !strings.HasSuffix(got, "path:"+path+" value:") || changes && !isChange || isChange && i < 2000 {
			t.Fatalf("reply %d is %s", i, got)
		}
		changes = isChange
	}
}

func TestLocksAndEphemeralFilesEndWithTheSession(t *testing.T) {
	t.Parallel()
	n := start(t)
	holder := n.streaming().Script(`
		tag:9 verb:CHECKIN path:"first" cas:0
		tag:1 verb:ESET path:"/e/gone" cas:0     => tag:1 flags:3 cas:...
		tag:1 verb:CANCEL id:9                   => tag:1 flags:3
		tag:1 verb:ESET path:"/e/kept" cas:0     => tag:1 flags:3 cas:...
		tag:1 verb:SET path:"/e/kept" cas:-1     => tag:1 flags:3 cas:...
		tag:1 verb:ELOCK path:"/l" value:"first" => tag:1 flags:3 cas:...`)
	n.streaming().Script(`
		tag:9 verb:CHECKIN path:"first" cas:0 => tag:9 flags:3 err_code:CAS_MISMATCH
		tag:1 verb:ESET path:"/e/x" cas:0     => tag:1 flags:3 err_code:OTHER err_detail:no live session...`)
	waiter := n.streaming().Script(`
		tag:2 verb:LOCK path:"/l" value:"cancelled"
		tag:3 verb:LOCK path:"/l" value:"next"
		tag:1 verb:CANCEL id:2 => tag:1 flags:3
		tag:1 verb:NOOP        => tag:1 flags:3`)
	holder.Script(`tag:1 verb:DEL path:"/session/first" cas:-1 => tag:1 flags:3`)
	waiter.Script(`
		=> tag:3 flags:3 cas:$token
		tag:1 verb:GET path:"/l"    => tag:1 flags:3 cas:$token value:next
		tag:1 verb:GETDIR path:"/e" => tag:1 flags:1 path:kept | tag:1 flags:2`)
}

func TestAGrantThatCrossesItsCancelIsGivenBack(t *testing.T) {
	t.Parallel()
	p := start(t).streaming()
	for i := range 30 {
		p.Send(`tag:1 verb:LOCK path:"/l"`, `tag:2 verb:CANCEL id:1`)
		if p.Reply() != "tag:2 flags:3" { // the grant won
			p.Script(`
				=> tag:2 flags:3
				tag:2 verb:DEL path:"/l" cas:-1 => tag:2 flags:3`)
		}
		p.Script(fmt.Sprintf(`
			tag:1 verb:LOCK path:"/l"          => tag:1 flags:3 cas:$t%[1]d
			tag:1 verb:DEL path:"/l" cas:$t%[1]d => tag:1 flags:3`, i))
	}
}

func TestSizeLimits(t *testing.T) {
	t.Parallel()
	n := serve(t, servicetest.Start(t), auth.Open(), wire.Limits{Frame: limits.Value + 100, Handles: 1, Waiting: 1})
	p := n.streaming()
	set := func(path string, size int) *wiretest.Peer {
		return p.SendBytes(doozertest.Frame(&streampb.Request{
			Tag: new(int32(5)), Verb: streampb.Request_SET.Enum(), Cas: new(int64(-1)), Path: &path, Value: make([]byte, size),
		}))
	}
	const accepted, refused = "tag:5 flags:3 cas:...", "tag:5 flags:3 err_code:OTHER err_detail:too large: ..."
	longest := "/" + strings.Repeat("p", limits.Path-1)
	set("/v", limits.Value).Expect(accepted)
	set("/v", limits.Value+1).Expect(refused + "4194304")
	set(longest, 0).Expect(accepted)
	set(longest+"p", 0).Expect(refused + "4096")
	p.Script(`
		tag:5 verb:SNAP => tag:5 flags:3 seqn:... id:1
		tag:5 verb:SNAP => ` + refused + `
		tag:4 verb:WATCH path:"/w"
		tag:5 verb:WATCH path:"/w" => ` + refused)
	p.SendBytes([]byte("\xff\xff\xff\xff\x08\x05")).Expect(refused + "4194404").ExpectClosed()
	n.v08().SendBytes([]byte("\x80\x00\x00\x00")).Expect("err_code:OTHER err_detail:too large: ...").ExpectClosed()
	n.v08().SendBytes([]byte("\x00\x00\x00\x02\x22\x09")).ExpectClosed()
}

func TestGlobsAreChargedForTheirMemory(t *testing.T) {
	t.Parallel()
	p := serve(t, servicetest.Start(t), auth.Open(), wire.Limits{HeldBytes: 1}).streaming()
	// The connection's own 32 KiB hold the text of all three, and one automaton.
	plain := "/" + strings.Repeat("a", 4000) + "*"
	costly := "/*" + strings.Repeat("abcdefghijklmnopqrstuvwxyz", 150)
	p.Send(`tag:1 verb:WATCH path:"`+plain+`"`, `tag:2 verb:WATCH path:"`+costly+`"`, `tag:3 verb:WATCH path:"`+costly+`"`).
		Expect("tag:3 flags:3 err_code:OTHER err_detail:too large: ...")
}

// The budget holds less than one value, so every stream has to stop and resume.
func TestStreamsLoseNothingWhenOutputIsScarce(t *testing.T) {
	t.Parallel()
	n := serve(t, servicetest.Start(t), auth.Open(), wire.Limits{OutputBytes: 1, StallTime: time.Hour})
	paths := numbered("/big/%02d", 12)
	var peers []*wiretest.Peer
	watch := func(request string) { peers = append(peers, n.streaming().Send(request)) }
	n.streaming().Script(`tag:1 verb:SNAP => tag:1 flags:3 seqn:$before id:1`)
	for i, path := range paths {
		n.fill(bytes.Repeat([]byte{'v'}, i%2<<20), path)
	}
	for range 3 {
		watch(`tag:1 verb:WALK path:"/big/*"`)
		watch(`tag:1 verb:WATCH path:"/big/*" cas:$before`)
	}
	var readers sync.WaitGroup
	for _, p := range peers {
		readers.Go(func() {
			for i, path := range paths {
				got := new(streampb.Response)
				err := doozertest.ReadFrame(p.In, got)
				if err != nil || got.GetPath() != path || len(got.Value) != i%2<<20 {
					t.Errorf("got %s with %d bytes (%v), want %s", got.GetPath(), len(got.Value), err, path)
					return
				}
			}
		})
	}
	readers.Wait()
}

func TestHalfClosedClientIsAnswered(t *testing.T) {
	t.Parallel()
	p := start(t).streaming().Send(`tag:1 verb:SET path:"/a" cas:0`)
	p.EndInput()
	p.Expect("tag:1 flags:3 cas:$a").ExpectClosed()
}
