//go:build browser

package httpapi

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"kvd/internal/testutil"
	"kvd/service/servicetest"
	"kvd/store/table"
	"kvd/store/tree"
)

var screenshots = flag.String("screenshots", "", "save a picture of each page in this directory")

const hostileMarkup = `<img src=x onerror="document.title='pwned'"><script>document.title='pwned'</script>`

// tab is a page in a Chromium of its own, which can resolve no name but rebound.test.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu         sync.Mutex
	complaints []string // exceptions, and breaches of the content policy
}

func openTab(t *testing.T, url string) *tab {
	ctx, closeBrowser := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox, chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	b, console := &tab{t: t, ctx: ctx}, chromedp.Console(ctx)
	var listening sync.WaitGroup
	listening.Go(func() {
		for message, err := range console {
			if err != nil {
				return
			}
			if message.IsException() || message.Source == "security" {
				b.mu.Lock()
				b.complaints = append(b.complaints, message.Text)
				b.mu.Unlock()
			}
		}
	})
	t.Cleanup(func() { closeTab(); closeBrowser(); listening.Wait() })
	b.do(chromedp.EmulateViewport(1100, 680), chromedp.Navigate(url))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	testutil.Must(b.t, chromedp.Do(ctx, steps...))
}

func evaluate[T any](b *tab, expression string) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	testutil.Must(b.t, err)
	return result
}

// await waits until the page shows each text, or no longer shows one that starts with "!".
func (b *tab) await(texts ...string) {
	b.t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for _, text := range texts {
		for text, absent := strings.CutPrefix(text, "!"); ; time.Sleep(20 * time.Millisecond) {
			shown := evaluate[string](b, "document.body.innerText")
			if strings.Contains(shown, text) != absent {
				break
			}
			if time.Now().After(deadline) {
				b.t.Fatalf("waited in vain for %q; the page says:\n%.1500s", texts, shown)
			}
		}
	}
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

func (b *tab) clickPath(path string) {
	b.t.Helper()
	b.click(fmt.Sprintf("[data-path=%q]", path))
}

func (b *tab) photograph(name string) {
	if *screenshots != "" {
		picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
		testutil.Must(b.t, err)
		testutil.Must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
	}
}

func (b *tab) requireNoMischief() {
	b.t.Helper()
	injected := evaluate[bool](b, `document.title === "pwned" || document.querySelector("main img, main script") !== null`)
	b.mu.Lock()
	defer b.mu.Unlock()
	if injected || len(b.complaints) > 0 {
		b.t.Errorf("stored text became markup: %v; the console says %q", injected, b.complaints)
	}
}

func TestBrowserShowsHealthSessionsAndLocks(t *testing.T) {
	cluster := servicetest.NewCluster(t, 3)
	sites := serveAll(t, cluster)
	contend(t, cluster.Nodes[0])
	b := openTab(t, "http://"+sites[0].addr)
	b.await("Healthy", "3 of 3 members answer", "follower")
	b.click(".title button")
	b.await("The 3 hashes are equal")
	b.photograph("cluster")

	b.click(`a[href="#sessions"]`)
	b.await("/locks/deploy", "waiter on n1", "stock", "exclusive")
	b.photograph("sessions")
	servicetest.Write(t, cluster.Nodes[1], tree.Op{Action: tree.Delete, Path: "/session/holder", Cas: tree.Clobber})
	b.await("Nobody waits for a file", "!holder", "/locks/deploy")

	b.click(`a[href="#cluster"]`)
	for i, state := range []string{"Degraded", "What it shows may be out of date"} {
		sites[i+1].close()
		cluster.Stop(i + 1)
		b.await(state, "no answer")
	}
	b.photograph("no-leader")
	sites[0].close()
	b.await("Cannot read from the node")
	b.requireNoMischief()
}

func TestBrowserFollowsALargeTree(t *testing.T) {
	node := servicetest.Start(t)
	s := listen(t, PortConfig{}).mount(Config{Service: node, Roles: testRoles(t)})
	fillDirectory(t, node, 100_000)
	servicetest.Write(t, node, servicetest.SetOp("/config/db", "postgres://db1"), servicetest.SetOp("/config/html", hostileMarkup), servicetest.SetOp("/config/raw", "\x00\xff"),
		servicetest.SetOp("/config/huge", strings.Repeat("x", 4<<20)))
	b := openTab(t, "http://guest:ro-secret@"+s.addr+"/#files")
	b.clickPath("/config")
	b.await("postgres://db1", `\x00\xff`)
	b.clickPath("/config/huge")
	b.await("4.0 MiB")
	b.clickPath("/config/html")
	b.await("Revision", hostileMarkup, fmt.Sprint(len(hostileMarkup), " B"))
	servicetest.Write(t, node, servicetest.SetOp("/config/db", "postgres://db2"), servicetest.SetOp("/config/new", "fresh"), tree.Op{Action: tree.Delete, Path: "/config/raw", Cas: tree.Clobber})
	b.await("postgres://db2", "fresh", `!\x00\xff`)
	b.photograph("files")

	began := time.Now()
	b.clickPath("/big")
	b.await("value 99")
	t.Logf("a directory of 100,000 files opened in %v", time.Since(began))
	b.click("li .pager button:last-child")
	b.await("value 199", "!value 99")
	b.do(chromedp.SendKeys(chromedp.CSS("li input"), "09999"))
	b.await("value 99999", "!value 199")
	began = time.Now()
	servicetest.Set(t, node, "/big/099995", "changed")
	b.await("changed")
	t.Logf("a change in it showed after %v", time.Since(began))
	b.photograph("large")
	if elements := evaluate[int](b, `document.querySelectorAll("*").length`); elements > 2000 {
		t.Errorf("the page has %d elements", elements)
	}
	b.requireNoMischief()
}

func TestBrowserPagesThroughTables(t *testing.T) {
	node := servicetest.Start(t)
	writes := []table.Write{put("users", "\xff", "bio", hostileMarkup)}
	for i := range 120 {
		key := fmt.Sprintf("user%03d", i)
		writes = append(writes, put("users", key, "email", key+"@example.com"), put("users", key, "plan", "free"))
	}
	commit(t, node, "shop", append(writes, put("orders", "order1", "total", "12.50"))...)
	commit(t, node, hostileMarkup, put(hostileMarkup, hostileMarkup, hostileMarkup, "first cell"))
	b := openTab(t, "http://"+serve(t, node).addr+"/#tables")
	b.await("first cell", hostileMarkup)
	b.requireNoMischief()
	b.click(`[data-query="keyspace=shop"]`)
	b.await("12.50")
	b.click(`[data-query$="table=users"]`)
	b.await("user049@", "!user050")
	b.photograph("tables")
	b.click(".tables > .card .pager button:last-child")
	b.await("user050@", "!user049")
	b.do(chromedp.SendKeys(chromedp.CSS("input"), "user119"))
	b.await("user119@", `\xff`, "!user118")
	b.requireNoMischief()
}

func TestBrowserKeepsOtherPagesOut(t *testing.T) {
	s := serve(t, servicetest.Start(t))
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><a href="http://%s/">a link</a>`, s.addr)
	}))
	defer other.Close()
	b := openTab(t, other.URL)
	if read := evaluate[bool](b, fmt.Sprintf(`(async (port) => {
		await fetch(port + "/v1/backup", {method: "POST", mode: "no-cors"}).catch(() => {});
		return fetch(port + "/v1/status").then(() => true, () => false);
	})("http://%s")`, s.addr)); read {
		t.Error("another page read the status")
	}
	if _, metrics := s.ask("GET", "/metrics"); strings.Contains(metrics, `route="/v1/`) {
		t.Error("another page's request reached a route")
	}
	b.click("a")
	b.do(chromedp.WaitVisible(chromedp.CSS(".figure")))
	b.do(chromedp.Navigate("http://" + strings.Replace(s.addr, "127.0.0.1", "rebound.test", 1) + "/v1/status"))
	b.await("this node is not known as")
}
