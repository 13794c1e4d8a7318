// The server draws every part and escapes its text. This only fetches parts and sends changes.
const REFRESH_MS = 2000;
const TIMEOUT_MS = 10000;

/** @param {string} id */
const element = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @type {Map<string, string>} */
const drawn = new Map();
let lastHeard = new Date();

/**
 * @param {string} path
 * @param {RequestInit} options
 */
async function ask(path, options = {}) {
  const answer = await fetch(location.origin + path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!answer.ok) throw new Error((await answer.json()).message);
  return answer.text();
}

/**
 * Replaces a part, and keeps the keyboard's place in it.
 * @param {string} id
 * @param {string} path
 */
async function draw(id, path) {
  const html = await ask(path);
  if (drawn.get(id) === html) return;
  const focused = document.activeElement?.id ?? "";
  element(id).innerHTML = html;
  drawn.set(id, html);
  document.getElementById(focused)?.focus({ preventScroll: true });
}

async function refresh() {
  const heard = await Promise.all([draw("live", "/parts/live"), draw("history", "/parts/history")]).catch(() => null);
  if (heard) lastHeard = new Date();
  element("lost").hidden = heard !== null;
  element("lost").textContent = `The connection to botbuster is lost. This page is as of ${lastHeard.toLocaleTimeString()}.`;
  element("live").classList.toggle("stale", heard === null);
  setTimeout(refresh, REFRESH_MS);
}

/** @param {string} client */
async function lookUp(client) {
  element("client").value = client;
  await draw("answer", `/parts/client?address=${encodeURIComponent(client)}`).catch((error) => {
    drawn.delete("answer");
    element("answer").textContent = `That did not work: ${error.message}.`;
  });
}

/**
 * @param {string} client
 * @param {string} path
 * @param {RequestInit} request
 */
async function change(client, path, request) {
  const headers = { authorization: `Bearer ${element("token").value.trim()}`, "content-type": "application/json" };
  try {
    await ask(path, { ...request, headers });
    element("outcome").textContent = "Done.";
    await lookUp(client);
  } catch (error) {
    element("outcome").textContent = `Nothing was changed: ${/** @type {Error} */ (error).message}.`;
    element("token").focus();
  }
}

element("credentials").addEventListener("submit", (event) => event.preventDefault());

element("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(element("client").value.trim());
});

document.addEventListener("click", (event) => {
  const { lookUp: wanted, unban, allow } = /** @type {Element} */ (event.target).closest("button")?.dataset ?? {};
  if (wanted) lookUp(wanted).then(() => element("client").focus());
  if (unban) change(unban, `/api/v1/bans/${unban}`, { method: "DELETE" });
  if (allow) change(allow, "/api/v1/allowlist", { method: "POST", body: JSON.stringify({ network: allow }) });
});

refresh();
