// A sortable table that draws one page at a time, so its cost does not grow with the fleet.

import { change, h } from "./dom.js";
import { count } from "./format.js";

const states = new Map();
const collator = new Intl.Collator("en", { numeric: true });

/** A column is `{title, cell, sortBy, class}`; `key` names a row. `title` also keeps the table's page and order. */
export function table(title, columns, rows, { key, pageSize = 25, isCurrent }) {
  if (!states.has(title)) states.set(title, { page: 0, by: null, sign: 1 });
  const state = states.get(title);
  const sortBy = columns.find((column) => column.title === state.by)?.sortBy;
  const page = Math.min(state.page, Math.max(Math.ceil(rows.length / pageSize) - 1, 0));
  const shown = (sortBy ? sorted(rows, sortBy, state.sign) : rows).slice(
    page * pageSize,
    (page + 1) * pageSize,
  );
  const line = (row) =>
    h(
      "tr",
      { key: key(row), class: isCurrent?.(row) && "current" },
      columns.map((column) => h("td", { class: column.class, "data-title": column.title }, column.cell(row))),
    );
  return [
    h(
      "div.scroller",
      h(
        "table",
        { "aria-label": title },
        h(
          "thead",
          h(
            "tr",
            columns.map((column) => header(column, state)),
          ),
        ),
        h("tbody", shown.map(line)),
      ),
    ),
    rows.length > pageSize && pager(state, page, pageSize, rows.length),
  ];
}

export function turnToFirstPage(title) {
  if (states.has(title)) states.get(title).page = 0;
}

/** Rows with no value come last in both directions. */
function sorted(rows, sortBy, sign) {
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  return rows
    .map((row) => [sortBy(row), row])
    .sort(([a], [b]) => (a == null) - (b == null) || (a == null ? 0 : sign * compare(a, b)))
    .map(([, row]) => row);
}

function header({ title, sortBy, class: kind }, state) {
  const isSorted = state.by === title;
  const onclick = () => change(state, { by: title, sign: isSorted ? -state.sign : 1, page: 0 });
  const order = isSorted ? (state.sign > 0 ? "ascending" : "descending") : null;
  const content = sortBy ? h("button", { onclick }, title) : h("span", title);
  return h("th", { scope: "col", class: kind, "aria-sort": order }, content);
}

function pager(state, page, pageSize, total) {
  const last = Math.min((page + 1) * pageSize, total);
  // A button that is disabled outright would drop the focus.
  const turn = (text, step, can) =>
    h("button", { "aria-disabled": !can, onclick: () => can && change(state, { page: page + step }) }, text);
  return h(
    "div.pager",
    h("span.hint", `${count(page * pageSize + 1)} to ${count(last)} of ${count(total)}`),
    turn("Previous", -1, page > 0),
    turn("Next", 1, last < total),
  );
}
