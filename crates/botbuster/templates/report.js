// Searches the lists of the banned and the suspects, which are kept as text so that a long one opens at once.
const search = /** @type {HTMLInputElement} */ (document.getElementById("search"));
/** An IPv4 address is taken as the IPv6 address that is mapped to it. */
const MAPPED = 0xffffn << 32n;

/** @typedef {{ first: bigint, last: bigint }} Span */

/** @param {string} text */
function ipv4(text) {
  const bytes = /^\d{1,3}(\.\d{1,3}){3}$/.test(text) ? text.split(".").map(Number) : [];
  if (bytes.length === 0 || bytes.some((byte) => byte > 255)) return null;
  return MAPPED + bytes.reduce((sum, byte) => (sum << 8n) + BigInt(byte), 0n);
}

/** @param {string} text */
function ipv6(text) {
  const halves = text.split("::").map((half) => (half === "" ? [] : half.split(":")));
  const missing = 8 - halves.flat().length;
  const isWhole = halves.length === 2 ? missing > 0 : halves.length === 1 && missing === 0;
  if (!isWhole || !halves.flat().every((group) => /^[0-9a-f]{1,4}$/.test(group))) return null;
  const groups = [...halves[0], ...Array(missing).fill("0"), ...(halves[1] ?? [])];
  return BigInt(`0x${groups.map((group) => group.padStart(4, "0")).join("")}`);
}

/**
 * The addresses that a whole address or a range stands for.
 * @param {string} text
 * @returns {Span | null}
 */
function span(text) {
  const [address, length] = text.split("/");
  const [number, bits] = [ipv4(address.replace(/^::ffff:/, "")) ?? ipv6(address), address.includes(":") ? 128 : 32];
  const prefix = length ? Number(length) : bits;
  if (number === null || !Number.isInteger(prefix) || prefix < 0 || prefix > bits) return null;
  const rest = (1n << BigInt(bits - prefix)) - 1n;
  return { first: number & ~rest, last: number | rest };
}

/** @param {Element} list */
function makeSearchable(list) {
  const table = /** @type {HTMLTableSectionElement} */ (list.querySelector("tbody"));
  const found = /** @type {HTMLElement} */ (list.querySelector("[role=status]"));
  const [shown, model] = [table.rows.length, table.rows[0]];
  /** @type {{ cells: string[], span: Span | null }[] | undefined} */
  let all;

  /** @param {string[]} cells */
  function row(cells) {
    const copy = /** @type {HTMLTableRowElement} */ (model.cloneNode(true));
    cells.forEach((text, column) => {
      (copy.cells[column].firstElementChild ?? copy.cells[column]).textContent = text;
    });
    return copy;
  }

  search.addEventListener("input", () => {
    const lines = () => (list.querySelector("pre")?.textContent ?? "").trim().split("\n");
    all ??= lines().map((line) => ({ cells: line.split("\t"), span: span(line.split("\t")[0]) }));
    const typed = search.value.toLowerCase().replace(/[\s[\]]/g, "");
    // The lists have no leading zeros.
    const [wanted, part] = [span(typed), typed.replace(/(^|[.:])0+(?=[0-9a-f])/g, "$1")];
    const matching = all.filter(({ cells: [client], span }) =>
      wanted ? span && span.first <= wanted.last && wanted.first <= span.last : client.includes(part) || client.includes(typed),
    );
    table.replaceChildren(...matching.slice(0, shown).map(({ cells }) => row(cells)));
    const more = matching.length > shown ? `; the first ${shown} are shown` : "";
    found.textContent = `${matching.length.toLocaleString("en")} of the ${all.length.toLocaleString("en")} on this page match${more}.`;
  });
}

document.querySelectorAll(".list").forEach(makeSearchable);
