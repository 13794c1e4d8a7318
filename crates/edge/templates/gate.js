"use strict";
// Solves the challenge, keeps the solution in a cookie, and asks for the same page again.
// It has a SHA-256 of its own, since plain HTTP has no crypto.subtle, and uses no worker, which a site's policy may forbid.
(() => {
  /** Asks for this page again. */
  function openAgain() {
    if (!location.hash) return location.reload();
    // A reload would open it where this page is scrolled to. From another address, the browser goes to the fragment.
    // That other address means the same, in case the visitor reloads meanwhile.
    const { href, hash } = location;
    const page = href.slice(0, -hash.length);
    history.replaceState(null, "", `${page}${page.includes("?") ? "&" : "?"}${hash}`);
    location.replace(href);
  }

  const send = document.getElementById("send");
  const unsent = document.getElementById("unsent");
  /** This page stays on the screen until the site has answered, so it must leave no way to send the form twice. */
  function sendForm() {
    if (!send || !unsent) return;
    send.remove();
    unsent.textContent = unsent.dataset.sending ?? "";
    location.reload();
  }

  /** Shows the button that sends the form, if there is a form. @param {() => void} action */
  function offerToSend(action) {
    if (!send) return;
    send.hidden = false;
    send.addEventListener("click", action, { once: true });
  }

  // The page that says the site is busy has no challenge. Those who were turned away together must not come back together.
  if (!document.getElementById("status")) {
    const retrying = document.getElementById("retrying");
    if (retrying) setTimeout(openAgain, Number(retrying.dataset.seconds) * 1000 * (0.3 + 0.7 * Math.random()));
    offerToSend(sendForm);
    return;
  }

  const status = /** @type {HTMLElement} */ (document.getElementById("status"));
  const progress = /** @type {HTMLProgressElement} */ (document.getElementById("progress"));
  const otherWay = /** @type {HTMLElement} */ (document.getElementById("other-way"));
  const { challenge = "", cookie, life, puzzles, bits, form, sameSite, domain } = status.dataset;
  const say = (/** @type {string} */ name) => (status.textContent = status.dataset[name] ?? "");
  const SLICE_MS = 40;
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
    const secure = location.protocol === "https:" ? "; Secure" : "";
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
      const [opening] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));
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
    say("done");
    challenged(Date.now());
    if (form !== undefined) return sendForm();
    openAgain();
    setTimeout(() => say("doneLongAgo"), DOWNLOAD_MS);
  }

  otherWay.hidden = true;
  progress.hidden = false;
  say("checking");

  /** @type {number[]} */
  const found = [];
  let counter = 0;
  // Unlike a timer, a message is not slowed in a tab in the background.
  const turns = new MessageChannel();
  turns.port1.onmessage = () => {
    for (const end = Date.now() + SLICE_MS; Date.now() < end && found.length < Number(puzzles); ) {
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
    const isOwnForm = sameSite !== undefined || document.referrer.startsWith(`${location.origin}/`);
    if (form === undefined || isOwnForm) return reload();
    say("fromElsewhere");
    offerToSend(reload);
  };
  turns.port2.postMessage(null);
})();
