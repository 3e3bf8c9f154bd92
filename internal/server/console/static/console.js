// Every page works without this file. It keeps live pages current, and lets the
// editor answer in place, so that a chosen sample file stays chosen.

const one = (selector, root = document) => root.querySelector(selector);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function load(url, options) {
  const response = await fetch(url, options);
  return { response, page: new DOMParser().parseFromString(await response.text(), "text/html") };
}

// data-live may give the milliseconds between updates. A slow server is asked less often.
async function follow(region) {
  let shown = region.outerHTML;
  const inUse = () => one("details[open], :focus-visible", region) || !getSelection().isCollapsed;
  for (let took = 0; region.hasAttribute("data-live"); ) {
    await sleep(Math.max(Number(region.dataset.live) || 1500, 10 * Math.min(took, 3000)));
    if (document.hidden || inUse()) continue;
    const started = performance.now();
    const { response, page } = await load(location.href).catch(() => ({}));
    took = performance.now() - started;
    const fresh = page?.getElementById(region.id);
    if (response?.ok && !fresh) return location.reload();
    one("#stale").hidden = Boolean(fresh);
    if (!fresh || fresh.outerHTML === shown) continue;
    const html = fresh.outerHTML;
    document.adoptNode(fresh);
    await Promise.allSettled([...fresh.querySelectorAll("img")].map((image) => image.decode()));
    if (inUse()) continue;
    region.replaceWith(fresh);
    [region, shown] = [fresh, html];
  }
}

function edit(form) {
  const source = form.elements.source;
  const lines = one("#lines");

  function number() {
    source.rows = source.value.split("\n").length;
    const wanted = Math.min(source.rows, 2000);
    while (lines.children.length < wanted) lines.append(document.createElement("li"));
    while (lines.children.length > wanted) lines.lastChild.remove();
  }

  function mark(line) {
    one(".fault", lines)?.classList.remove("fault");
    if (!line) return;
    lines.children[line - 1]?.classList.add("fault");
    const text = source.value.split("\n");
    const end = text.slice(0, line).join("\n").length;
    source.focus({ preventScroll: true });
    source.setSelectionRange(end, end);
    lines.children[line - 1]?.scrollIntoView({ block: "nearest" });
  }

  function complain(text) {
    const notice = Object.assign(document.createElement("p"), { className: "notice bad", role: "alert", textContent: text });
    one("#outcome").replaceChildren(notice);
    notice.scrollIntoView({ block: "nearest" });
  }

  const uploads = (button) => button.hasAttribute("formenctype");

  async function send(button) {
    const fields = new FormData(form);
    const upload = uploads(button);
    if (!upload) fields.delete("sample");
    const { response, page } = await load(button.getAttribute("formaction") ?? form.action, {
      method: "POST",
      body: upload ? fields : new URLSearchParams(fields),
    });
    if (response.redirected) return location.assign(response.url);
    if (response.status === 401) return complain("Your session has ended. Sign in again in another tab, and then try again here.");
    const csrf = one("[name=csrf]", page)?.value;
    if (response.status === 403 && csrf && csrf !== form.elements.csrf.value) {
      for (const field of document.getElementsByName("csrf")) field.value = csrf;
      return send(button);
    }
    const outcome = one("#outcome", page);
    if (!outcome) return complain(one("[role=alert]", page)?.textContent ?? `The server answered ${response.status}.`);
    if (button.id === "register") one("#tables").replaceWith(one("#tables", page));
    const edited = source.value !== fields.get("source").replaceAll("\r\n", "\n");
    const drafted = one("#drafted", page);
    if (drafted && edited) return complain("The SQL changed while its query file was being written. Check it again.");
    if (drafted) {
      source.value = one("[name=source]", page).value;
      number();
    }
    one("#outcome").replaceChildren(...outcome.children);
    form.classList.toggle("outdated", edited);
    one("#outcome").firstElementChild?.scrollIntoView({ block: "nearest" });
    mark(Number(one("#outcome [data-line]")?.dataset.line));
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const button = event.submitter;
    if (button.id === "use-tuned") {
      source.value = form.elements.tuned.value;
      number();
    }
    const sample = form.elements.sample;
    const bytes = [...sample.files].reduce((sum, file) => sum + file.size, 0);
    if (uploads(button) && bytes > Number(sample.dataset.most)) return complain(sample.dataset.refusal);
    button.disabled = true;
    await send(button).catch(() => complain("The server did not answer. Your query is still here."));
    button.disabled = false;
  });
  form.addEventListener("keydown", (event) => {
    const shortcut = event.target === source ? event.ctrlKey || event.metaKey : event.target.matches("#sample input:not([type=file])");
    if (event.key !== "Enter" || !shortcut) return;
    event.preventDefault();
    one(event.target === source ? "#check" : "#dry-run").click();
  });
  source.addEventListener("input", () => {
    number();
    form.classList.add("outdated");
  });
  number();
}

document.querySelectorAll("[data-live]").forEach(follow);
document.querySelectorAll("#editor").forEach(edit);
for (const select of document.querySelectorAll("[data-eager] select")) {
  select.addEventListener("change", () => select.form.requestSubmit());
}
