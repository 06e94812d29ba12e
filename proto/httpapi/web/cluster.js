import { ask, button, bytes, card, count, h, show, table } from "./dom.js";

function health(status) {
  const silent = status.members.filter((m) => !m.state).length;
  const answering = `${status.members.length - silent} of ${status.members.length} members answer`;
  if (!status.leader) return ["Health", h("span.bad", "No leader"), answering];
  return ["Health", silent ? h("span.warn", "Degraded") : h("span.good", "Healthy"), answering];
}

function figures(status) {
  const share = (100 * status.live_bytes) / status.quota_bytes;
  return [
    health(status),
    ["Leader", status.leader || "none", `term ${count(status.term)}`],
    ["Revision", count(status.revision), `history from ${count(status.oldest_revision)}`],
    ["Live data", bytes(status.live_bytes), `${share.toFixed(1)}% of ${bytes(status.quota_bytes)}`],
  ].map(([name, value, note]) => h("div.card.figure", h("h2", name), h("strong", value), h("span.faint", note)));
}

function memberRow(member) {
  const s = member.state;
  const start = [h("b", member.id), h("span.pill." + (s ? member.role : "bad"), s ? member.role : "no answer"), h("code.nowrap", member.peer_addr)];
  if (!s) return [...start, h("span.faint", member.error)];
  return [...start, s.version, count(s.revision), count(s.lag), bytes(s.store_file_bytes), bytes(s.log_bytes), count(s.watchers)];
}

function verdict(hashes) {
  const at = `at revision ${count(hashes.revision)}`;
  const compared = hashes.members.filter((m) => m.hash).length;
  const agreement = compared > 1 ? h("p.good", `The ${compared} hashes are equal ${at}.`) : h("p.faint", "There are no two hashes to compare.");
  return [
    hashes.equal ? agreement : h("p.bad", `The members' data differs ${at}.`),
    table(["Member", "Hash"], hashes.members.map((m) => [h("b", m.id), m.hash ? h("code", m.hash) : h("span.warn", m.error)])),
  ];
}

export function clusterPage() {
  const top = h("div.figures"), members = h("div");
  const hashes = h("div", h("p.empty", "Each member reads all of its data at one revision, and reports a hash."));
  const compare = button("", "Compare", async () => {
    compare.disabled = true;
    show(hashes, h("p.empty", "Hashing…"));
    show(hashes, await ask("v1/hashes", { method: "POST" }).then(verdict, (error) => h("p.bad", error.message)));
    compare.disabled = false;
  });
  return {
    element: h("div.stack", top, card("Members", members), card(["Data check", compare], hashes)),
    async load() {
      const status = await ask("v1/cluster");
      show(top, figures(status));
      show(members, table(["Member", "Role", "Peer address", "Version", "Revision#", "Lag#", "Store file#", "Log#", "Watchers#"],
        status.members.map(memberRow), "This node has not been admitted yet."));
    },
  };
}
