// Searches the ban list, which is kept as text so that a long one opens at once.
const search = /** @type {HTMLInputElement} */ (document.getElementById("search"));
const table = /** @type {HTMLTableSectionElement} */ (document.getElementById("bans"));
const found = /** @type {HTMLElement} */ (document.getElementById("found"));
const all = (document.getElementById("all")?.textContent ?? "").trim().split("\n");
const shown = table.rows.length;
const model = table.rows[0];

/** @param {string} line */
function row(line) {
  const copy = /** @type {HTMLTableRowElement} */ (model.cloneNode(true));
  line.split("\t").forEach((text, column) => {
    (copy.cells[column].firstElementChild ?? copy.cells[column]).textContent = text;
  });
  return copy;
}

/**
 * An IPv6 address is banned as its network, which is written without its trailing zeros.
 * @param {string} client
 * @param {string} wanted
 */
function matches(client, wanted) {
  return client.includes(wanted) || (client.endsWith("::/64") && wanted.startsWith(client.slice(0, -4)));
}

search.addEventListener("input", () => {
  const wanted = search.value.trim().toLowerCase();
  const lines = all.filter((line) => matches(line.slice(0, line.indexOf("\t")), wanted));
  table.replaceChildren(...lines.slice(0, shown).map(row));
  const more = lines.length > shown ? `; the first ${shown} are shown` : "";
  found.textContent = `${lines.length.toLocaleString("en")} of the ${all.length.toLocaleString("en")} on this page match${more}.`;
});
