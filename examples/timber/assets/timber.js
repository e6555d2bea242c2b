// The pages come from the server. This sends their forms as JSON, keeps the session fresh, and follows the stock.

const send = (path, body, method = "POST") =>
  fetch(path, { method, headers: { "content-type": "application/json" }, body: JSON.stringify(body) });

// A refresh token works once, so tabs take turns.
const refresh = () => navigator.locks.request("refresh", () => send("/auth/v1/refresh", {}));

async function call(path, body, method) {
  let response = await send(path, body, method);
  if (response.status === 401 && path !== "/auth/v1/sign-in" && (await refresh()).ok) {
    response = await send(path, body, method);
  }
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error?.message ?? response.statusText);
  return answer.data;
}

function complain(place, error) {
  const alert = place.querySelector("[role=alert]") ?? place.appendChild(document.createElement("p"));
  alert.role = "alert";
  alert.textContent = error.message;
}

// `url` is "/" on the company's own host. From any other it carries the session there.
function enter({ url }) {
  const next = new URLSearchParams(location.search).get("next") ?? "";
  location.assign(url === "/" && /^\/[a-z]+$/.test(next) ? next : url);
}

document.addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  const fields = new FormData(form, event.submitter);
  const body = Object.fromEntries(fields);
  if (fields.has("packages")) body.packages = fields.getAll("packages").map(Number);
  event.submitter.disabled = true;
  try {
    if (form.id === "sign-in") {
      enter(await call("/auth/v1/sign-in", { ...body, totp: body.totp || null, cookie: true }));
    } else {
      await call(form.getAttribute("action"), body);
      location.reload();
    }
  } catch (error) {
    complain(form, error);
    event.submitter.disabled = false;
  }
});

document.querySelector("#site")?.addEventListener("change", ({ target }) => {
  // biome-ignore lint/suspicious/noDocumentCookie: older browsers lack the Cookie Store API
  document.cookie = `__Host-timber-site=${target.value}; Path=/; Secure; SameSite=Lax; Max-Age=31536000`;
  location.reload();
});

document.querySelector("#company")?.addEventListener("change", async ({ target }) => {
  try {
    await call("/auth/v1/me", { primaryTenant: target.value }, "PATCH");
    enter(await call("/auth/v1/switch", { tenant: target.value }));
  } catch (error) {
    complain(target.parentElement, error);
  }
});

for (const link of document.querySelectorAll("nav a")) {
  if (link.href === location.href) link.ariaCurrent = "page";
}

// A token that has merely expired brings people here too.
if (document.querySelector("#sign-in")) {
  const response = await refresh();
  if (response.ok) enter((await response.json()).data);
}

// Events that come during one reading lead to just one more.
let reading = Promise.resolve();
let isQueued = false;
function readStockSoon() {
  if (isQueued) return;
  isQueued = true;
  reading = reading.then(readStock).catch(console.warn);
}

async function readStock() {
  isQueued = false;
  const response = await fetch("/inventory");
  if (response.redirected || response.status === 403) return location.reload();
  const stock = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("#stock");
  if (stock) document.querySelector("#stock").replaceWith(stock);
}

function followStock(status) {
  const events = new EventSource("/live/v1/packages?select=id,status");
  for (const name of ["ready", "change", "reset"]) events.addEventListener(name, readStockSoon);
  events.addEventListener("ready", () => status.replaceChildren("live"));
  events.addEventListener("error", () => {
    status.replaceChildren("reconnecting");
    // The browser reconnects by itself, unless it was refused.
    if (events.readyState !== EventSource.CLOSED) return;
    readStockSoon();
    setTimeout(followStock, 3000, status);
  });
}

const live = document.querySelector("#live");
if (live) followStock(live);
