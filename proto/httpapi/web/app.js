// The frame: tabs, the node's health, and when the open page is refreshed.
import { ask } from "./dom.js";
import { clusterPage } from "./cluster.js";
import { filesPage } from "./files.js";
import { sessionsPage } from "./sessions.js";
import { tablesPage } from "./tables.js";

const everyMs = 1000;
const leastGapMs = 200; // however fast files change

// A page has an element and an async load(). One that is live is also loaded whenever a file changes.
const pages = { cluster: clusterPage(refresh), files: filesPage(refresh), sessions: sessionsPage(refresh), tables: tablesPage(refresh) };
let current;

const byID = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function setHealth(mood, label, problem) {
  Object.assign(byID("health"), { className: "pill " + mood, textContent: label });
  Object.assign(byID("problem"), { hidden: !problem, textContent: problem });
}

async function load(page) {
  try {
    const [status] = await Promise.all([ask("v1/status", { signal: AbortSignal.timeout(5000) }), page.load()]);
    byID("where").textContent = `${status.id} · ${status.cluster}`;
    document.title = `${status.id} · kvd`;
    if (status.leader) setHealth("good", "live", "");
    else setHealth("bad", "no leader", "This node has no leader. What it shows may be out of date.");
  } catch (error) {
    setHealth("bad", "offline", `Cannot read from the node: ${error.message}. Trying again.`);
  }
}

// refresh loads the open page. Calls during a load add up to one more.
function refresh() {
  const page = current;
  page.stale = true;
  page.loading ??= (async () => {
    while (page.stale) {
      page.stale = false;
      await load(page);
    }
    page.loading = null;
  })();
}

// A hidden tab asks nothing, since a browser has only a few connections for all tabs.
let following = new AbortController();

async function followFiles() {
  for (let revision = ""; ; await sleep(leastGapMs)) {
    if (document.hidden || !current.live) continue;
    following = new AbortController();
    try {
      ({ revision } = await ask("ui/data/changed?after=" + revision, { signal: following.signal }));
      refresh();
    } catch {
      await sleep(everyMs); // the timed refresh reports what is wrong
    }
  }
}

function openTab() {
  const name = Object.hasOwn(pages, location.hash.slice(1)) ? location.hash.slice(1) : "cluster";
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === "#" + name ? "page" : null;
  current = pages[name];
  document.querySelector("main").replaceChildren(current.element);
  refresh();
}

addEventListener("hashchange", openTab);
document.addEventListener("visibilitychange", () => (document.hidden ? following.abort() : refresh()));
openTab();
followFiles();
setInterval(() => document.hidden || current.loading || refresh(), everyMs);
