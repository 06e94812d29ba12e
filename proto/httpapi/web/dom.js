// What every page is built from. Strings only ever become text nodes.

// h makes an element. kind is a tag with classes, like "td.number".
export function h(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export function button(kind, label, onclick) {
  return Object.assign(h("button" + kind, label), { type: "button", onclick });
}

export function field(label, oninput) {
  const input = Object.assign(h("input"), { type: "search", placeholder: label, ariaLabel: label, spellcheck: false });
  input.oninput = () => oninput(input.value);
  return input;
}

// table shows empty in place of no rows. A heading that ends in # is that of numbers.
// The last cell of a short row takes the remaining columns.
export function table(headings, rows, empty) {
  if (!rows.length) return h("p.empty", empty);
  const align = (i) => (headings[i].endsWith("#") ? ".number" : "");
  const cell = (content, i, row) => Object.assign(h("td" + align(i), content), { colSpan: i === row.length - 1 ? headings.length - i : 1 });
  return h("div.scroll", h("table",
    h("thead", h("tr", headings.map((name, i) => h("th" + align(i), name.replace("#", ""))))),
    h("tbody", rows.map((cells) => h("tr", cells.map(cell))))));
}

export const card = (title, ...body) => h("section.card", h("div.title", [title].flat().map((t, i) => (i ? t : h("h2", t)))), ...body);

// stored shows a name or a value from the store.
export function stored(value) {
  if (!value.size) return h("span.faint", "empty");
  return h("span.stored", value.escaped && h("span.tag", "escaped"), value.text, value.cut && h("span.faint", ` … ${bytes(value.size)}`));
}

// show fills parent unless it would look the same, so that a selection survives a refresh.
export function show(parent, ...children) {
  const next = parent.cloneNode(false);
  next.append(...children.flat().filter(Boolean));
  if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

export const count = (n) => n.toLocaleString("en");

export function bytes(n) {
  const unit = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return unit ? `${(n / 1024 ** unit).toFixed(1)} ${" KMGT"[unit]}iB` : `${n} B`;
}

// Pager walks pages that each name the next. Its element has the buttons.
export class Pager {
  #starts = [""];
  #next = "";

  constructor(refresh) {
    this.back = button("", "Previous", () => { this.#starts.pop(); this.#next = ""; this.#update(); refresh(); });
    this.on = button("", "Next", () => { this.#starts.push(this.#next); this.#next = ""; this.#update(); refresh(); });
    this.element = h("span.pager", this.back, this.on);
    this.#update();
  }

  get start() { return this.#starts.at(-1); }

  jump(start) { this.#starts = start ? ["", start] : [""]; }

  // load fetches the current page, again if it was turned meanwhile.
  async load(fetchPage) {
    for (;;) {
      const start = this.start, page = await fetchPage(start);
      if (start !== this.start) continue;
      this.#next = page.next ?? "";
      this.#update();
      return page;
    }
  }

  #update() {
    this.back.disabled = this.#starts.length === 1;
    this.on.disabled = !this.#next;
    this.element.hidden = this.back.disabled && this.on.disabled;
  }
}

// ask returns the node's reply. The URL is made anew, as fetch refuses one that holds a password.
export async function ask(path, options) {
  const reply = await fetch(new URL(path, location.origin + location.pathname), options);
  const body = await reply.json();
  if (!reply.ok) throw new Error(body.error);
  return body;
}

export const query = (parameters) => new URLSearchParams(parameters).toString();
