"use strict";
// Asks for the page again after a while. A form is sent again only when its sender says so.
(() => {
  const retrying = document.getElementById("retrying");
  const send = document.getElementById("send");
  const reload = () => {
    // Otherwise the page would open at this one's top, and not at its fragment.
    if (location.hash) history.scrollRestoration = "manual";
    location.reload();
  };
  // Those who were turned away together must not come back together.
  if (retrying) setTimeout(reload, Number(retrying.dataset.seconds) * 1000 * (0.3 + 0.7 * Math.random()));
  if (send) {
    send.hidden = false;
    send.onclick = reload;
  }
})();
