// @ts-check
// Optional conveniences. Every page works without them. This file is loaded before the
// page is drawn, so that a chosen theme does not flash.
"use strict";

/**
 * @param {string} [theme] the one to remember
 * @returns {string | null} the one that is remembered
 */
function rememberTheme(theme) {
  try {
    if (theme) localStorage.setItem("yakgate-theme", theme);
    return localStorage.getItem("yakgate-theme");
  } catch {
    return theme ?? null; // storage is switched off
  }
}

document.documentElement.dataset.theme = rememberTheme() ?? "";

function switchTheme() {
  const root = document.documentElement.dataset;
  const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.theme = rememberTheme(dark ? "light" : "dark") ?? "";
}

/** @param {HTMLElement} button names the element whose text it copies */
async function copy(button) {
  const source = document.getElementById(button.dataset.copy ?? "");
  if (!source) return;
  getSelection()?.selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent ?? "");
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: press Ctrl+C";
  }
}

/** @param {HTMLAnchorElement} link to another command's form, which gets the target typed so far */
function keepTarget(link) {
  const form = /** @type {HTMLFormElement} */ (document.querySelector("main form"));
  const typed = new FormData(form);
  const url = new URL(link.href);
  for (const name of ["target", "to", "servers", "selector"]) url.searchParams.set(name, String(typed.get(name) ?? ""));
  link.href = url.href;
}

document.addEventListener("click", (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  if (target.id === "theme") switchTheme();
  else if (target.matches("[data-copy]")) copy(target);
  else if (target instanceof HTMLAnchorElement && target.matches("[data-keeps-target]")) keepTarget(target);
});

document.addEventListener("keydown", (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  if (event.key === "/" && !target.matches("input, textarea, select")) {
    const search = /** @type {HTMLElement | null} */ (document.getElementById("search"));
    if (search) event.preventDefault();
    search?.focus();
  } else if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    target.closest("form")?.requestSubmit();
  } else if (event.key === "Escape") {
    const question = target.closest("details.ask");
    question?.removeAttribute("open");
    question?.querySelector("summary")?.focus();
  }
});

// The second click of a double click is dropped. The gateway would act only once anyway.
let submitted = -Infinity;
document.addEventListener("submit", (event) => {
  if (event.timeStamp - submitted < 1000) event.preventDefault();
  else submitted = event.timeStamp;
});
// A page that comes back from the browser's cache has sent nothing yet.
addEventListener("pageshow", () => {
  submitted = -Infinity;
});
