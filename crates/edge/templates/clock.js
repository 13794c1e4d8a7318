"use strict";
// Shows each time in the visitor's own zone and manner. Without this script it stays in UTC.
for (const time of document.querySelectorAll("time")) {
  const manner = /** @type {const} */ ({ dateStyle: "long", timeStyle: "long" });
  time.textContent = new Date(time.dateTime).toLocaleString(undefined, manner);
  time.dir = "auto";
}
