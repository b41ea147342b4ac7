// Keyboard shortcuts. Every page works without them.
"use strict";

function moveAmongRows(step) {
  const rows = [...document.querySelectorAll("a[data-row]")];
  const here = rows.findIndex((link) => link.closest("tr, li").contains(document.activeElement));
  const next = rows[here < 0 ? 0 : here + step];
  next?.focus();
  return next;
}

function press(key) {
  const target = [...document.querySelectorAll("[data-key]")].find((element) => element.dataset.key === key);
  if (target instanceof HTMLInputElement) {
    target.focus();
    target.select();
  } else {
    target?.click();
  }
  return target;
}

document.addEventListener("keydown", (event) => {
  // AltGr, which some layouts need for brackets, arrives as Ctrl and Alt together.
  if (event.metaKey || event.ctrlKey !== event.altKey) return;
  if (event.target.matches("input, select")) {
    if (event.key === "Escape") event.target.blur();
    return;
  }
  // The arrows go on scrolling the page until a row has the focus.
  const arrows = event.target.matches("a[data-row]") ? { ArrowDown: 1, ArrowUp: -1 } : {};
  const step = { j: 1, k: -1, ...arrows }[event.key];
  if (step ? moveAmongRows(step) : press(event.key)) event.preventDefault();
});

// A long list of versions starts at the one that is shown.
const shown = document.querySelector(".versions [aria-current]");
if (shown) shown.parentElement.scrollTop = shown.offsetTop - shown.parentElement.clientHeight / 2;
