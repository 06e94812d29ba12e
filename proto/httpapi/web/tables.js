import { Pager, ask, button, card, field, h, query, show, stored, table } from "./dom.js";

// Chooser lists keyspaces or tables, and starts with the first one chosen.
class Chooser {
  chosen = null;

  constructor(title, refresh, onchoice) {
    Object.assign(this, { refresh, onchoice, pager: new Pager(refresh), list: h("div.choices") });
    this.element = card([title, this.pager.element], this.list);
  }

  choose(name) {
    this.chosen = name;
    this.onchoice();
  }

  async load(within, empty) {
    const page = within === undefined ? { names: [] } : await this.pager.load((start) => ask("ui/data/names?" + (start || within)));
    if (!this.chosen && page.names.length) this.choose(page.names[0]);
    const buttons = page.names.map((name) => {
      const choice = button(name.query === this.chosen.query ? ".row.selected" : ".row", stored(name.label), () => {
        this.choose(name);
        this.refresh();
      });
      choice.dataset.query = name.query; // so that show tells apart names that look alike
      return choice;
    });
    show(this.list, buttons.length ? buttons : h("p.empty", empty));
  }
}

function cellRow(cell) {
  const time = new Date(cell.written);
  const written = isNaN(time) ? "" : time.toISOString().replace("T", " ").slice(0, -5);
  return [cell.key && h("b", stored(cell.key)), stored(cell.column), stored(cell.value), h("span.faint.nowrap", written)];
}

export function tablesPage(refresh) {
  const pager = new Pager(refresh), cells = h("div.cells");
  const skip = field("Skip to key", (key) => { pager.jump(key && query({ key })); refresh(); });
  const tables = new Chooser("Tables", refresh, () => { skip.value = ""; pager.jump(""); });
  const keyspaces = new Chooser("Keyspaces", refresh, () => { tables.pager.jump(""); tables.choose(null); });
  return {
    element: h("div.split.tables", h("div.stack", keyspaces.element, tables.element), card(["Cells", h("span.grow"), skip, pager.element], cells)),
    async load() {
      await keyspaces.load("", "No keyspaces.");
      const keyspace = keyspaces.chosen?.query;
      await tables.load(keyspace, "No tables.");
      if (keyspace !== keyspaces.chosen?.query) return tables.choose(null); // changed meanwhile, and another load follows
      const chosen = tables.chosen?.query;
      const page = chosen ? await pager.load((start) => ask(`ui/data/cells?${chosen}&${start}`)) : { cells: [] };
      show(cells, table(["Key", "Column", "Value", "Written (UTC)"], page.cells.map(cellRow), "No cells."));
    },
  };
}
