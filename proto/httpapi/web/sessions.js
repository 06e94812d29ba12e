import { Pager, ask, card, count, field, h, query, show, stored, table } from "./dom.js";

const codes = (names, more) => h("span.list", names.map((name) => h("code", name)), more && h("span.faint", "and more"));

function timeLeft(seconds) {
  if (seconds === null) return h("span.faint", "never expires");
  return seconds < 0 ? h("span.warn", "overdue") : `${Math.ceil(seconds)} s`;
}

function fileLockRow(lock) {
  const first = lock.first.map((waiter) => `${waiter.session ?? "no session"} on ${waiter.node}`);
  const holder = lock.holder.session ? h("code", lock.holder.session) : h("span.faint", "no session");
  return [h("code", lock.path), holder, stored(lock.holder.value), codes(first, lock.waiting > first.length), count(lock.waiting)];
}

function transactionLockRow(lock) {
  return [stored(lock.keyspace), stored(lock.name), lock.exclusive ? "exclusive" : "shared",
    codes(lock.nodes, lock.holders > lock.nodes.length), count(lock.waiting)];
}

export function sessionsPage(refresh) {
  const pager = new Pager(refresh);
  const skip = field("Skip to name", (name) => { pager.jump(name.trim()); refresh(); });
  const total = h("span.faint.grow"), sessions = h("div"), files = h("div"), transactions = h("div"), note = h("p.faint");
  return {
    live: true,
    element: h("div.stack", card(["Sessions", total, skip, pager.element], sessions),
      card("File locks with a queue", files), card("Transaction locks", transactions), note),
    async load() {
      const [page, locks] = await Promise.all([pager.load((from) => ask("ui/data/sessions?" + query({ from }))), ask("ui/data/locks")]);
      total.textContent = count(page.total);
      show(sessions, table(["Session", "Locks and files that end with it", "Time left#"],
        page.sessions.map((s) => [h("code", s.name), codes(s.files, s.more_files), timeLeft(s.seconds_left)]), "No sessions."));
      show(files, table(["Path", "Held by", "Value", "Queue", "Waiting#"], locks.files.map(fileLockRow), "Nobody waits for a file."));
      show(transactions, table(["Keyspace", "Lock", "Mode", "Held through", "Waiting#"],
        locks.transactions.map(transactionLockRow), "No transaction holds a lock."));
      note.textContent = locks.partial ? "There are more locks or waiters than are shown." : "";
    },
  };
}
