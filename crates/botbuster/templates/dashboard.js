// The server draws every part and escapes its text. This only fetches parts and sends changes.
const REFRESH_MS = 2000;
const TIMEOUT_MS = 10000;
const OUTCOME_MS = 10000;
const TOKEN_KEY = "botbuster-token";
const UNAUTHORIZED = 401;

/** @param {string} id */
const element = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** The parts that this page has, each with where it comes from. */
const PARTS = [["live", "/parts/live"], ["history", "/parts/history"], ["incident", location.pathname]].filter(([id]) => element(id));
let lastHeard = new Date();
let lookedUp = "";
let isChanging = false;
let outcomeTimer = 0;

/**
 * @param {string} path
 * @param {RequestInit} options
 */
const request = (path, options = {}) => fetch(location.origin + path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });

/** @param {Response} answer */
async function textOf(answer) {
  const text = await answer.text();
  if (answer.ok) return text;
  throw new Error(answer.headers.get("content-type") === "application/json" ? JSON.parse(text).message : text);
}

/**
 * Gives `old` the content of `fresh`. What is the same is not touched, so a selection and the keyboard's place stay.
 * @param {Node} old
 * @param {Node} fresh
 */
function update(old, fresh) {
  const [have, want] = [[...old.childNodes], [...fresh.childNodes]];
  want.forEach((node, place) => {
    if (!have[place]) old.appendChild(node);
    else if (have[place].cloneNode().isEqualNode(node.cloneNode())) update(have[place], node);
    else have[place].replaceWith(node);
  });
  have.slice(want.length).forEach((gone) => gone.remove());
}

/**
 * @param {string} id
 * @param {string} path
 */
async function draw(id, path) {
  const page = new DOMParser().parseFromString(await textOf(await request(path)), "text/html");
  update(element(id), page.getElementById(id) ?? page.body);
}

async function refresh() {
  const heard = await Promise.all(PARTS.map(([id, path]) => draw(id, path))).catch(() => null);
  if (heard) lastHeard = new Date();
  if (heard && lookedUp) await drawAnswer(lookedUp).catch(() => null);
  element("lost").hidden = heard !== null;
  element("lost").textContent = `The connection to botbuster is lost. This page is as of ${lastHeard.toISOString().slice(11, 19)} UTC.`;
  PARTS.forEach(([id]) => element(id).classList.toggle("stale", heard === null));
  element("forget-token").hidden = !localStorage.getItem(TOKEN_KEY);
}

async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, REFRESH_MS);
}

/** @param {string} client */
async function drawAnswer(client) {
  const html = await textOf(await request(`/parts/client?address=${encodeURIComponent(client)}`));
  if (lookedUp === client) update(element("answer"), new DOMParser().parseFromString(html, "text/html").body);
}

/** @param {string} client */
async function lookUp(client) {
  lookedUp = client;
  element("client").value = client;
  element("answer").replaceChildren();
  try {
    await drawAnswer(client);
  } catch (error) {
    if (lookedUp === client) element("answer").textContent = `That did not work: ${/** @type {Error} */ (error).message}.`;
  }
}

/** @param {string} text */
function say(text) {
  element("outcome").textContent = text;
  element("outcome").hidden = !text;
  clearTimeout(outcomeTimer);
  if (text) outcomeTimer = setTimeout(() => say(""), OUTCOME_MS);
}

/**
 * Shows a dialog, and gives whether the operator went on.
 * @param {string} id
 * @returns {Promise<boolean>}
 */
function agrees(id) {
  const dialog = /** @type {HTMLDialogElement} */ (document.getElementById(id));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

/**
 * Asks for the token until it is right. Gives null if the operator gives up.
 * @param {object} order
 * @returns {Promise<{question?: string, done?: string} | null>}
 */
async function send(order) {
  for (;;) {
    const token = localStorage.getItem(TOKEN_KEY);
    const bearer = token ? { authorization: `Bearer ${encodeURIComponent(token)}` } : undefined;
    const headers = { "content-type": "application/json", "x-botbuster-page": "1", ...bearer };
    const answer = await request("/change", { method: "POST", headers, body: JSON.stringify(order) });
    if (answer.status !== UNAUTHORIZED) return JSON.parse(await textOf(answer));
    localStorage.removeItem(TOKEN_KEY);
    element("why-token").textContent = `${token ? "That token is wrong. The right one" : "It"} is in the file “token” in the state folder.`;
    element("token").value = "";
    if (!(await agrees("signing"))) return null;
    localStorage.setItem(TOKEN_KEY, element("token").value.trim());
  }
}

/** @param {Record<string, unknown>} order */
async function change(order) {
  if (isChanging) return;
  isChanging = true;
  const part = /** @type {HTMLElement | null | undefined} */ (document.activeElement?.closest("main > div[id], main"));
  say("");
  try {
    let outcome = await send(order);
    if (outcome?.question) {
      element("question").innerHTML = outcome.question;
      outcome = (await agrees("asking")) ? await send({ ...order, confirmed: true }) : null;
    }
    await refresh();
    // The button may be gone with what it changed, and the keyboard must not start over at the page's top.
    if (document.activeElement === document.body && part?.isConnected) {
      part.tabIndex = -1;
      part.focus({ preventScroll: true });
    }
    say(outcome?.done ?? "Nothing was changed.");
  } catch (error) {
    // With no answer, the change may have been made all the same.
    const isUnanswered = error instanceof TypeError || error instanceof DOMException;
    say(isUnanswered ? "botbuster did not answer. See whether the change was made." : `Nothing was changed: ${/** @type {Error} */ (error).message}.`);
  }
  isChanging = false;
}

document.addEventListener("submit", (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (form.closest("dialog")) return;
  event.preventDefault();
  if (form.dataset.change) {
    const fields = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    change({ ...form.dataset, ...Object.fromEntries(fields.filter(([, value]) => value)) });
  } else {
    say("");
    lookUp(element("client").value.trim());
  }
});

document.addEventListener("click", (event) => {
  const button = /** @type {Element} */ (event.target).closest("button");
  // The second click of a double click may land on whatever the first has put there.
  if (button && event.detail > 1) return event.preventDefault();
  if (button?.dataset.change) change({ ...button.dataset });
  if (button?.dataset.lookUp) {
    say("");
    lookUp(button.dataset.lookUp).then(() => element("client").focus());
  }
  if (button?.id === "forget-token") {
    localStorage.removeItem(TOKEN_KEY);
    button.hidden = true;
  }
});

keepRefreshing();
