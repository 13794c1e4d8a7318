"use strict";
// Solves the challenge, keeps the solution in a cookie, and asks for the same page again.
// On the page that says the site is busy, it only asks again.
// It has a SHA-256 of its own, since plain HTTP has no crypto.subtle, and uses no worker, which a site's policy may forbid.
(() => {
  const file = /** @type {HTMLScriptElement} */ (document.currentScript);
  if (location.href === "about:srcdoc") {
    // The site's policy has kept the script inside the page from running. The page's frame has fetched it, and hands it over.
    const { src, integrity } = file;
    parent.document.body.append(Object.assign(parent.document.createElement("script"), { src, integrity }));
    return;
  }
  const fetcher = document.getElementById("fetcher");
  // Both copies of the script may have got here, and only one must send a form.
  if (!fetcher) return;
  fetcher.remove();
  if (file.src && "adoptedStyleSheets" in document) {
    // Such a policy mostly forbids the style inside the page too.
    const sheet = new CSSStyleSheet();
    sheet.replaceSync(document.querySelector("style")?.textContent ?? "");
    document.adoptedStyleSheets = [sheet];
  }

  // A referer's cookie lasts this many seconds, which is long enough to answer the browser's question about a form.
  const REFERER_LIFE_S = 60;
  // A form counts as declined if its sending has not begun after so many looks, at this interval.
  const DECLINED_LOOKS = 5;
  const LOOK_MS = 200;
  // Firefox's reload repeats the first request, with its referer and at its fragment. Others may borrow its user agent.
  const isFirefox = "mozInnerScreenX" in window;
  const isFromThisSite = document.referrer.startsWith(`${location.origin}/`);
  const secure = location.protocol === "https:" ? "; Secure" : "";
  const [opening] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));
  // Only here does a browser show the text that a link points to, if it shows that at all.
  const linkToText = opening?.name.startsWith(location.href) && /#.*:~:/.test(opening.name) ? opening.name : "";

  /** The page names no referer, since its own address would vouch for a request that another site has begun. */
  function keepReferer() {
    if (isFromThisSite) return document.querySelector("[name=referrer]")?.setAttribute("content", "same-origin");
    const sealed = fetcher?.dataset.referer;
    if (!sealed || !document.referrer || isFirefox) return;
    try {
      document.cookie = `${sealed}${encodeURIComponent(document.referrer)}; Path=/; Max-Age=${REFERER_LIFE_S}; SameSite=Lax${secure}`;
    } catch {
      // A sandbox allows no cookies, and the page must still be asked for.
    }
  }

  /** Asks for this page again. */
  function openAgain() {
    keepReferer();
    if (isFirefox || !(location.hash || linkToText)) return location.reload();
    // A reload would open it where this page is scrolled to. From another address, the browser goes to the fragment.
    // That other address means the same, in case the visitor reloads meanwhile.
    const { href, hash } = location;
    const [page] = href.split("#");
    history.replaceState(null, "", `${page}${page.includes("?") ? "&" : "?"}${hash}`);
    location.replace(linkToText || href);
  }

  const send = document.getElementById("send");
  const unsent = document.getElementById("unsent");
  const notReceived = unsent?.textContent ?? "";
  /** @param {boolean} isSending */
  function showSending(isSending) {
    if (!send || !unsent) return;
    send.hidden = isSending;
    const text = isSending ? unsent.dataset.sending ?? "" : notReceived;
    if (unsent.textContent !== text) unsent.textContent = text;
  }

  /** Whether the form is surely not on its way. */
  let isUnsent = () => true;
  /** @type {number | undefined} */
  let looking;
  // Firefox asks before it sends a form again, and tells no page the answer. But once it sends, it stops all that is
  // loading in the page, so a frame that is still loading shows that it has not.
  function offerAgainIfDeclined() {
    const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { hidden: true }));
    const witness = frame.contentDocument?.open();
    // Firefox would put what this frame holds into the first frame of the site's page.
    witness?.addEventListener("readystatechange", () => frame.remove());
    addEventListener("pagehide", () => frame.remove());
    let looks = 0;
    isUnsent = () => looks >= DECLINED_LOOKS && witness?.readyState === "loading";
    clearInterval(looking);
    looking = setInterval(() => {
      looks++;
      showSending(!isUnsent());
    }, LOOK_MS);
  }

  /** This page stays on the screen until the site has answered, so it must leave no way to send the form twice. */
  function sendForm() {
    if (!isUnsent()) return;
    isUnsent = () => false;
    showSending(true);
    keepReferer();
    if (isFirefox) offerAgainIfDeclined();
    location.reload();
  }

  // The page that says the site is busy has no challenge. Those who were turned away together must not come back together.
  if (!document.getElementById("status")) {
    const retrying = document.getElementById("retrying");
    if (retrying) setTimeout(openAgain, Number(retrying.dataset.seconds) * 1000 * (0.3 + 0.7 * Math.random()));
    send?.addEventListener("click", sendForm);
    showSending(false);
    return;
  }

  const status = /** @type {HTMLElement} */ (document.getElementById("status"));
  const progress = /** @type {HTMLProgressElement} */ (document.getElementById("progress"));
  const otherWay = /** @type {HTMLElement} */ (document.getElementById("other-way"));
  const { challenge = "", gate = "", cookie, life, puzzles, bits, form, sameSite, domain } = status.dataset;
  const say = (/** @type {string} */ name) => (status.textContent = status.dataset[name] ?? "");
  const SLICE_MS = 40;
  // A browser goes to a link's text only if the page is asked for again before it has been read to its end.
  const TEXT_LINK_MS = 2000;
  const SLOW_MS = 8000;
  // A page that is still here this long after a reload has led to a download, or waits for a slow answer.
  const DOWNLOAD_MS = 3000;
  // A browser that is challenged this often within this time is not getting its pass through.
  const LOOP_TIMES = 3;
  const LOOP_MS = 30000;

  /** @type {number[]} */
  const primes = [];
  for (let number = 2; primes.length < 64; number++) {
    if (primes.every((prime) => number % prime)) primes.push(number);
  }
  const fraction = (/** @type {number} */ root) => ((root % 1) * 2 ** 32) | 0;
  const K = Int32Array.from(primes, (prime) => fraction(Math.cbrt(prime)));
  const H = Int32Array.from(primes.slice(0, 8), (prime) => fraction(Math.sqrt(prime)));

  // One block: the signature's four words, the counter, the padding, and the length in bits.
  const w = new Int32Array(64);
  for (let word = 0; word < 4; word++) w[word] = parseInt(challenge.slice(-32).slice(8 * word, 8 * word + 8), 16);
  w[5] = 1 << 31;
  w[15] = 160;

  /** The first word of the hash. @param {number} counter */
  function hash(counter) {
    w[4] = counter;
    for (let i = 16; i < 64; i++) {
      const x = w[i - 15], y = w[i - 2];
      const s0 = (x >>> 7 | x << 25) ^ (x >>> 18 | x << 14) ^ x >>> 3;
      const s1 = (y >>> 17 | y << 15) ^ (y >>> 19 | y << 13) ^ y >>> 10;
      w[i] = w[i - 16] + s0 + w[i - 7] + s1;
    }
    let a = H[0], b = H[1], c = H[2], d = H[3], e = H[4], f = H[5], g = H[6], h = H[7];
    for (let i = 0; i < 64; i++) {
      const s1 = (e >>> 6 | e << 26) ^ (e >>> 11 | e << 21) ^ (e >>> 25 | e << 7);
      const s0 = (a >>> 2 | a << 30) ^ (a >>> 13 | a << 19) ^ (a >>> 22 | a << 10);
      const t1 = (h + s1 + (e & f ^ ~e & g) + K[i] + w[i]) | 0;
      const t2 = (s0 + (a & b ^ a & c ^ b & c)) | 0;
      h = g; g = f; f = e; e = (d + t1) | 0;
      d = c; c = b; b = a; a = (t1 + t2) | 0;
    }
    return (a + H[0]) | 0;
  }

  /** @param {string} name @param {string} value @param {string | undefined} seconds */
  function setCookie(name, value, seconds) {
    const siblings = domain && `.${location.hostname}`.endsWith(`.${domain}`) ? `; Domain=${domain}` : "";
    document.cookie = `${name}=${value}; Path=/; Max-Age=${seconds}; SameSite=Lax${secure}${siblings}`;
  }

  function keepsCookies() {
    try {
      // Tabs that open together each try a name of their own.
      const name = `${cookie}-test-${Math.random().toString(36).slice(2)}`;
      setCookie(name, "1", "60");
      const isKept = document.cookie.includes(name);
      setCookie(name, "", "0");
      return isKept;
    } catch {
      return false;
    }
  }

  /** When this tab was lately challenged at this address. With `time`, it adds that. @param {number} [time] */
  function challenged(time) {
    try {
      const { href, times } = JSON.parse(sessionStorage.getItem(String(cookie)) ?? "{}");
      const recent = href === location.href ? times.filter((/** @type {number} */ one) => Date.now() - one < LOOP_MS) : [];
      if (time) sessionStorage.setItem(String(cookie), JSON.stringify({ href: location.href, times: [...recent, time] }));
      return recent.length;
    } catch {
      // With no storage, only a reload shows that it has been here before.
      return opening?.type === "reload" ? LOOP_TIMES : 0;
    }
  }

  const now = Date.now();
  if (!keepsCookies()) {
    say("noCookies");
    return;
  }
  if (challenged() >= LOOP_TIMES) {
    say("notGettingThrough");
    return;
  }

  function reload() {
    // With a form, the note about that says what is going on.
    say(form === undefined ? "done" : "");
    progress.hidden = form !== undefined;
    challenged(Date.now());
    if (form !== undefined) return sendForm();
    openAgain();
    setTimeout(() => say("doneLongAgo"), DOWNLOAD_MS);
  }

  send?.addEventListener("click", reload);
  otherWay.hidden = true;
  progress.hidden = false;
  say("checking");

  /** @type {number[]} */
  const found = [];
  let counter = 0;
  // Unlike a timer, a message is not slowed in a tab in the background.
  const turns = new MessageChannel();
  /** @param {number} milliseconds */
  function work(milliseconds) {
    for (const end = Date.now() + milliseconds; Date.now() < end && found.length < Number(puzzles); ) {
      const shift = 32 - Number(bits);
      for (const last = counter + 500; counter < last; counter++) {
        if (hash(counter) >>> shift === 0) found.push(counter);
      }
    }
    progress.value = found.length;
    if (found.length < Number(puzzles)) {
      otherWay.hidden = Date.now() - now < SLOW_MS;
      turns.port2.postMessage(null);
      return;
    }
    setCookie(String(cookie), [challenge, ...found.slice(0, Number(puzzles))].join("."), life);
    otherWay.hidden = true;
    // A reload sends the site's own cookies, which another site's form must not get without its sender's word.
    if (form === undefined || sameSite !== undefined || isFromThisSite) return reload();
    const offer = () => {
      // On plain HTTP, the site's own form looks like any other if it has no referer.
      say(document.referrer ? "fromElsewhere" : "fromUnknown");
      showSending(false);
    };
    // Firefox will send such a form without the cookie, so the gate must see the pass first.
    fetch(gate, { method: "HEAD", cache: "no-store" }).then(offer, offer);
  }
  turns.port1.onmessage = () => work(SLICE_MS);
  if (linkToText) work(TEXT_LINK_MS);
  else turns.port2.postMessage(null);
})();
