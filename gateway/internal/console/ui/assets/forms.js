// @ts-check
// Makes reload, Back and a new sign-in harmless to a form. What was typed is kept as a draft: in the page's history
// entry for reload and Back, and in the tab's session storage for the way through the sign-in page. Browsers write
// both to disk, so a draft never holds a secret field.

/** @typedef {HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement} Control */
/** @typedef {{values: Record<string, string[]>, secrets: string[]}} Draft the secrets are only their labels */
/** @typedef {Record<string, Draft>} Drafts by the name of their form */
/** @typedef {{path: string, drafts: Drafts, interrupted?: boolean}} Latest */

const storageKey = "yakgate-form";
const saveDelay = 400;
const { page, formAddress } = document.body.dataset;

/** @type {Drafts} */
let drafts = {};
let saveTimer = 0;

/** @returns {Latest | null} the drafts of the page on which this tab last typed or sent something */
function readLatest() {
  try {
    return JSON.parse(sessionStorage.getItem(storageKey) ?? "null");
  } catch {
    return null; // Storage is switched off.
  }
}

/** @param {Latest | null} latest */
function writeLatest(latest) {
  try {
    if (latest) sessionStorage.setItem(storageKey, JSON.stringify(latest));
    else sessionStorage.removeItem(storageKey);
  } catch {
    // Storage is switched off or full, so the draft does not outlast a sign-in.
  }
}

const allForms = () => [...document.forms].filter((form) => form.method === "post" && form.closest("main"));

/** @param {HTMLFormElement} form */
const nameOf = (form) => `${form.getAttribute("action")} ${new FormData(form).get("type") ?? ""}`;

/**
 * @param {HTMLFormElement} form
 * @returns {Control[]}
 */
const controlsOf = (form) => /** @type {Control[]} */ ([...form.querySelectorAll("input:not([type=hidden]), textarea, select")]);

/**
 * @param {Control} control
 * @returns {control is HTMLInputElement & {type: "radio" | "checkbox"}}
 */
const isChoice = (control) => control.type === "radio" || control.type === "checkbox";

/** @param {Control} control */
function isChanged(control) {
  if (control instanceof HTMLSelectElement) {
    return control.selectedIndex !== Math.max([...control.options].findIndex((option) => option.defaultSelected), 0);
  }
  return isChoice(control) ? control.checked !== control.defaultChecked : control.value !== control.defaultValue;
}

/**
 * @param {Control[]} controls
 * @returns {Draft}
 */
function draftOf(controls) {
  /** @type {Draft["values"]} */
  const values = {};
  const secrets = new Set();
  for (const control of controls) {
    if (control.dataset.secret) {
      if (control.value) secrets.add(control.dataset.secret);
      continue;
    }
    values[control.name] ??= [];
    if (!isChoice(control) || control.checked) values[control.name].push(control.value);
  }
  return { values, secrets: [...secrets] };
}

function save() {
  clearTimeout(saveTimer);
  for (const form of allForms()) {
    const controls = controlsOf(form);
    // The reply to a POST has what was typed as its defaults, and the form's own address does not.
    if (controls.some((control) => formAddress || isChanged(control))) drafts[nameOf(form)] = draftOf(controls);
    else delete drafts[nameOf(form)];
  }
  writeLatest({ path: location.pathname, drafts });
  try {
    history.replaceState({ drafts, wasPosted: Boolean(formAddress) }, "");
  } catch {
    // The browser limits how often, and how much, a page may store in its history.
  }
}

/**
 * Adds an empty row to a field of names and values.
 * @param {Element} button the field's button that does so
 */
function addRow(button) {
  const last = button.previousElementSibling;
  if (!last) return;
  const row = /** @type {Element} */ (last.cloneNode(true));
  for (const control of row.querySelectorAll("input, textarea")) /** @type {Control} */ (control).value = "";
  last.after(row);
}

/**
 * @param {HTMLFormElement} form
 * @param {Draft} draft
 */
function restore(form, { values, secrets }) {
  for (const button of form.querySelectorAll("[data-add-row]")) {
    const rows = values[button.getAttribute("data-add-row") ?? ""]?.length ?? 0;
    for (let n = button.parentElement?.querySelectorAll(".pair").length ?? rows; n < rows; n++) addRow(button);
  }
  const unused = structuredClone(values);
  for (const control of controlsOf(form).filter(({ name }) => Object.hasOwn(values, name))) {
    if (isChoice(control)) control.checked = values[control.name].includes(control.value);
    else control.value = unused[control.name].shift() ?? "";
    if (isChanged(control)) control.closest("details:not(.ask)")?.setAttribute("open", "");
  }
  if (secrets.length > 0) {
    form.prepend(notice("secrets-lost", "warn", `Secrets are not kept. Enter these again: ${secrets.join(", ")}.`));
  }
}

/**
 * @param {string} id
 * @param {string} tone
 * @param {string} text
 */
function notice(id, tone, text) {
  return Object.assign(document.createElement("p"), { id, className: `notice ${tone}`, role: "status", textContent: text });
}

/** Fills the forms of a page that was loaded by a GET, if the user is returning to it. */
function restoreAll() {
  const latest = readLatest();
  const interrupted = latest?.interrupted && latest.path === location.pathname;
  drafts = (interrupted ? latest.drafts : history.state?.drafts) ?? {};
  for (const form of allForms()) {
    const draft = drafts[nameOf(form)];
    if (draft) restore(form, draft);
    if (draft && interrupted) form.closest("details")?.setAttribute("open", "");
  }
  if (history.state?.wasPosted) {
    const text = "This is the form that you sent. Nothing was sent again, and its result is not kept in the page.";
    document.querySelector("main > .head")?.after(notice("not-repeated", "idle", text));
  }
}

function keepDrafts() {
  if (formAddress) drafts = readLatest()?.drafts ?? {}; // A preview has no form of its own, and leads back to the last.
  else restoreAll();
  save();
  document.addEventListener("input", () => {
    clearTimeout(saveTimer);
    saveTimer = setTimeout(save, saveDelay);
  });
  document.addEventListener("change", save);
  document.addEventListener("submit", (event) => {
    if (/** @type {Element} */ (event.target).matches("#sign-out")) writeLatest(null);
    else save();
  });
}

// The reply to a POST takes the address of its form. A reload or Back then gets the form, and sends nothing.
if (formAddress) history.replaceState(null, "", formAddress);

if (page === "signin" || page === "error") {
  const latest = readLatest();
  if (latest) writeLatest({ ...latest, interrupted: true });
  history.replaceState(null, "");
} else {
  keepDrafts();
}

document.addEventListener("click", (event) => {
  const target = /** @type {Element} */ (event.target);
  if (target.matches("[data-add-row]")) addRow(target);
});

document.addEventListener("change", (event) => {
  const form = /** @type {Control} */ (event.target).form;
  if (form?.matches("[data-sends-itself]")) form.submit();
});

/** @param {boolean} outdated whether the preview is of other values than its form has, and so cannot be confirmed */
function markPreview(outdated) {
  document.getElementById("confirm")?.toggleAttribute("disabled", outdated);
}

document.addEventListener("input", ({ target }) => {
  if (target instanceof HTMLInputElement && target.type === "text" && target.form?.matches("[data-sends-itself]")) {
    markPreview(target.value !== target.defaultValue);
  }
});

// A page that comes back from the browser's cache is as it was left.
addEventListener("pageshow", (event) => {
  if (!event.persisted) return;
  markPreview(false);
  for (const form of document.forms) {
    if (form.matches("[data-sends-itself]")) form.reset();
    // To press the button again is a new request, which needs an idempotency key of its own.
    const once = form.elements.namedItem("once");
    if (once instanceof HTMLInputElement) once.value = crypto.getRandomValues(new Uint32Array(4)).join("-");
  }
});
