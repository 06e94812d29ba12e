// The file tree. Only one page of each open directory is ever fetched or drawn.
import { Pager, ask, button, bytes, card, count, field, h, query, show, stored } from "./dom.js";

const childPath = (dir, name) => (dir === "/" ? "" : dir) + "/" + name;

class Directory {
  #rows = new Map(); // by name
  #loaded = false;

  constructor(path, view) {
    this.path = path;
    this.view = view;
    this.pager = new Pager(view.refresh);
    this.skip = field("Skip to name", (name) => { this.pager.jump(name.trim()); view.refresh(); });
    this.tools = Object.assign(h("div.tools", this.skip, this.pager.element), { hidden: true });
    this.list = h("ul");
    this.element = h("div.directory", this.tools, this.list);
  }

  async load() {
    const page = await this.pager.load((from) => ask("ui/data/dir?" + query({ path: this.path, from })));
    this.tools.hidden = this.pager.element.hidden && document.activeElement !== this.skip;
    const rows = new Map();
    for (const entry of page.entries) {
      const Kind = entry.file ? FileRow : DirectoryRow;
      const old = this.#rows.get(entry.name);
      const row = old instanceof Kind ? old : new Kind(childPath(this.path, entry.name), entry.name, this.view);
      row.update?.(entry.file, this.#loaded === this.pager.start);
      rows.set(entry.name, row);
    }
    this.#rows = rows;
    this.#loaded = this.pager.start;
    this.#arrange([...rows.values()].map((row) => row.element));
    await Promise.all([...rows.values()].map((row) => row.contents?.load()));
  }

  // arrange leaves the rows that stay where they are, with their focus.
  #arrange(elements) {
    const staying = new Set(elements);
    for (const old of [...this.list.children]) if (!staying.has(old)) old.remove();
    elements.forEach((element, i) => this.list.children[i] === element || this.list.insertBefore(element, this.list.children[i] ?? null));
  }
}

class DirectoryRow {
  contents = null; // a Directory while it is open

  constructor(path, name, view) {
    const toggle = button(".row.folder", h("span.name", name + "/"), () => {
      this.contents?.element.remove();
      this.contents = this.contents ? null : new Directory(path, view);
      toggle.ariaExpanded = Boolean(this.contents);
      if (this.contents) this.element.append(this.contents.element);
      view.refresh();
    });
    toggle.ariaExpanded = false;
    toggle.dataset.path = path;
    this.element = h("li", toggle);
  }
}

class FileRow {
  #revision = 0;

  constructor(path, name, view) {
    Object.assign(this, { path, name, view });
    this.line = button(".row", null, () => view.select(path));
    this.line.dataset.path = path;
    this.element = h("li", this.line);
  }

  update(file, flash) {
    this.line.classList.toggle("selected", this.view.selected === this.path);
    if (file.revision === this.#revision) return;
    this.#revision = file.revision;
    show(this.line, h("span.name", this.name), file.session && h("span.tag", "ephemeral"),
      h("span.value", stored(file.value)), h("span.revision", count(file.revision)));
    if (flash) this.line.animate({ backgroundColor: ["#fab00566", "transparent"] }, 1200);
  }
}

function details(path, file) {
  if (!file?.revision) return [h("p", h("code", path)), h("p.empty", "There is no longer a file here.")];
  const facts = [["Path", h("code", path)], ["Revision", count(file.revision)], ["Size", bytes(file.value.size)]];
  if (file.session) facts.push(["Session", h("code", file.session)]);
  return [h("dl", facts.flatMap(([name, value]) => [h("dt", name), h("dd", value)])), h("pre", stored(file.value))];
}

export function filesPage(refresh) {
  const view = { refresh, selected: null, select(path) { view.selected = path; refresh(); } };
  const root = new Directory("/", view);
  const detail = h("div", h("p.empty", "Choose a file to see its value."));
  async function loadSelected() {
    const path = view.selected;
    if (path) show(detail, details(path, await ask("ui/data/file?" + query({ path }))));
  }
  return {
    live: true,
    element: h("div.split.files", card(["Files", h("span.faint", "revision")], root.element), card("File", detail)),
    load: () => Promise.all([root.load(), loadSelected()]),
  };
}
