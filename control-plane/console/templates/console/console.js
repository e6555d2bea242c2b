// Opens dialogs, guards against a second click, and keeps live pages up to date.

const FOCUSABLE = "a, button, input, select, textarea, [tabindex]";

// A dialog that the server sent open holds a refusal.
for (const dialog of document.querySelectorAll("dialog[open]")) {
  dialog.close();
  dialog.showModal();
}
const tab = document.querySelector(".tabs [aria-current]");
tab?.parentElement.scrollTo(tab.getBoundingClientRect().left - innerWidth / 3, 0);

// For browsers that do not know `commandfor`.
document.addEventListener("click", (event) => {
  const button = event.target.closest("button[commandfor]");
  if (!button || "commandForElement" in button) return;
  const dialog = document.getElementById(button.getAttribute("commandfor"));
  if (button.getAttribute("command") === "close") dialog.close();
  else dialog.showModal();
});

document.addEventListener("submit", (event) => {
  if (event.target.hasAttribute("aria-busy")) event.preventDefault();
  else if (event.target.method === "post") event.target.setAttribute("aria-busy", "true");
});

// The back button may bring the page back as it was left.
addEventListener("pageshow", () => {
  for (const form of document.querySelectorAll("[aria-busy]")) form.removeAttribute("aria-busy");
});

let isEdited = false;
document.addEventListener("input", (event) => {
  isEdited ||= event.target.closest(".filter") !== null;
});

function isInUse() {
  const inUse = "dialog[open], [aria-busy], #live :is(input, select, textarea):focus";
  return isEdited || document.querySelector(inUse) !== null || getSelection().type === "Range";
}

function replace(old, fresh) {
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const twins = (root) =>
    [...root.querySelectorAll(FOCUSABLE)].filter((other) => other.cloneNode().isEqualNode(focused.cloneNode()));
  const position = focused ? twins(old).indexOf(focused) : -1;
  const scrolled = [...old.querySelectorAll(".table, .tabs")].map((box) => box.scrollLeft);
  old.replaceWith(fresh);
  for (const [index, box] of fresh.querySelectorAll(".table, .tabs").entries()) box.scrollLeft = scrolled[index] ?? 0;
  if (focused) twins(fresh)[position]?.focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href);
  if (!response.ok && response.status !== 401) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const [old, fresh] = [document, page].map((root) => root.getElementById("live"));
  if (page.body.className !== document.body.className) location.reload();
  else if (!isInUse() && !old.isEqualNode(fresh)) replace(old, fresh);
}

async function follow() {
  const [wanted, lost] = ["follow", "lost"].map((id) => document.getElementById(id));
  while (document.getElementById("live").dataset.seconds) {
    await new Promise((resume) => setTimeout(resume, document.getElementById("live").dataset.seconds * 1000));
    if (!wanted.checked || document.hidden || isInUse()) continue;
    lost.textContent = await refresh().then(
      () => "",
      () => "The server does not answer, so this page may be out of date.",
    );
  }
  wanted?.closest("label").remove();
}

follow();
