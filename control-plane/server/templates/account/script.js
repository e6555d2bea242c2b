// Sends each form to its route as JSON, and keeps the session fresh. A form says the rest in its `data-` attributes:
// `method`, the `shape` of its body, a `question` to ask first, and then the `step` to show, the page to go to `next`
// (empty for this one), and what is `done`.

const byId = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);

function membership(fields, form) {
  const sites = [...form.querySelectorAll("[data-site]")]
    .map(({ dataset: { site }, value }) => ({ site, level: value, default: site === fields.defaultSite }))
    .filter((access) => access.level);
  return { rank: fields.rank, roles: new FormData(form).getAll("roles"), sites };
}

// What the page showed may be outdated, and sending it back would undo another admin's change.
let shown = {};
function changes(fields, form) {
  const isChanged = ([key, value]) => JSON.stringify(value) !== JSON.stringify(shown[key]);
  return Object.fromEntries(Object.entries(membership(fields, form)).filter(isChanged));
}

// With it, signing in again replaces this browser's session instead of adding one.
function deviceId() {
  localStorage.tenantryDevice ??= crypto.randomUUID();
  return localStorage.tenantryDevice;
}

const shapes = {
  plain: (fields) => fields,
  link: (fields) => ({ ...fields, token: query.get("token") ?? "", resetTotp: fields.resetTotp && true }),
  session: (fields) => ({ ...fields, cookie: true, deviceId: deviceId() }),
  invitation: (fields, form) => ({ email: fields.email, membership: membership(fields, form) }),
  membership: changes,
};

const steps = {
  scan({ qrCode, secret }) {
    byId("qr-code").src = qrCode;
    byId("secret").textContent = secret.match(/.{1,4}/g).join(" ");
  },
  recovery(codes) {
    byId("codes").append(...codes.map((code) => Object.assign(document.createElement("li"), { textContent: code })));
    byId("download").href = URL.createObjectURL(new Blob([`${codes.join("\n")}\n`], { type: "text/plain" }));
  },
};

async function request(path, method, body) {
  const response = await fetch(path, { method, body: JSON.stringify(body) });
  return response.status === 204 ? {} : response.json();
}

// A refresh token works once, so tabs take turns.
const renew = () => navigator.locks.request("refresh", () => request("/auth/v1/refresh", "POST", {}));
const needsSession = (error) => ["invalid_token", "missing_token"].includes(error?.code);

function confirmed({ question, consequence, yes }) {
  const dialog = document.querySelector("dialog");
  byId("question").textContent = question;
  byId("consequence").textContent = consequence;
  dialog.querySelector("[value=yes]").textContent = yes;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

function complain(form, error) {
  const asked = [...form.querySelectorAll("[data-shown-on][hidden]")].filter((set) => set.dataset.shownOn === error.code);
  for (const set of asked) set.hidden = set.disabled = false;
  asked[0]?.querySelector("input").focus();
  const place = form.querySelector("[role=alert]") ?? byId("problem") ?? byId("done");
  const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
  place.className = asked.length ? "notice" : "notice problem";
  place.textContent = [error.message, error.details?.help].filter(Boolean).map(sentence).join(" ");
  place.scrollIntoView({ block: "nearest" });
}

function proceed(form, data) {
  const { step, next, done } = form.dataset;
  if (step) {
    steps[step](data);
    form.hidden = true;
    byId(step).hidden = false;
    byId(step).querySelector("h2").focus();
  } else if (next !== undefined) {
    sessionStorage.tenantryDone = done;
    history.scrollRestoration = "manual";
    if (next) location.assign(next);
    else location.reload();
  } else if (done) {
    form.hidden = true;
    byId("done").textContent = done;
    document.querySelector("main a")?.focus();
  } else {
    // `url` is "/" on the tenant's own host. From any other it carries the session there.
    const wanted = query.get("next");
    location.assign(data.url === "/" && wanted?.startsWith("/account/") ? wanted : data.url);
  }
}

async function submit(form) {
  const { method = "POST", shape = "plain", question } = form.dataset;
  if (question && !(await confirmed(form.dataset))) return;
  const send = () => request(form.action, method, shapes[shape](Object.fromEntries(new FormData(form)), form));
  let { data, error } = await send();
  if (needsSession(error) && !(await renew()).error) ({ data, error } = await send());
  if (needsSession(error)) location.reload();
  else if (error) complain(form, error);
  else proceed(form, data);
}

for (const form of document.querySelectorAll("form[method=post]")) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // Disabling the button would take the focus from whoever uses the keyboard.
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    for (const place of document.querySelectorAll("[role=alert], #done")) place.textContent = "";
    const message = isSecureContext ? "the server did not answer; try again" : "signing in needs an https address";
    await submit(form).catch(() => complain(form, { message }));
    form.ariaBusy = null;
  });
}

for (const form of document.querySelectorAll("[data-shape=membership]")) {
  // A browser may have put back what was chosen before a reload.
  form.reset();
  shown = membership(Object.fromEntries(new FormData(form)), form);
}

// Only a site that a member may enter can be their default.
for (const level of document.querySelectorAll("[data-site]")) {
  const option = [...byId("default-site").options].find(({ value }) => value === level.dataset.site);
  const follow = () => {
    option.disabled = !level.value;
    if (option.disabled && option.selected) byId("default-site").value = "";
  };
  level.addEventListener("change", follow);
  follow();
}

for (const button of document.querySelectorAll("[data-reveals]")) {
  button.addEventListener("click", () => {
    const input = byId(button.dataset.reveals);
    button.ariaPressed = input.type === "password";
    input.type = input.type === "password" ? "text" : "password";
  });
}

for (const time of document.querySelectorAll("time")) {
  time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

// The server sends this in place of a page when the token has expired. The count ends a loop of tokens that do not work.
if (byId("renew")) {
  const renewals = (history.state?.renewals ?? 0) + 1;
  history.replaceState({ renewals }, "");
  const { data } = renewals > 3 ? {} : await renew().catch(() => ({}));
  if (data?.url === "/") location.reload();
  else location.replace(data?.url ?? byId("renew").dataset.otherwise);
} else {
  history.replaceState(null, "");
  byId("done").textContent = sessionStorage.tenantryDone ?? "";
  delete sessionStorage.tenantryDone;
}
