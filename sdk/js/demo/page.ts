// The script of the page that `pawpaw demo --serve` offers. Its HTML and its server are in cmd/pawpaw/internal/demo.
import { open, type Server } from "../src/browser.js";

interface Question {
  server: Server;
  schema: string;
  cities: string[];
  name: string;
  file: string;
  crowd: number;
  sealed: string;
}

function element(id: string): HTMLElement {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no ${id}`);
  return found;
}

function show(id: string, text: string): void {
  element(id).textContent = text;
  element(id).hidden = text === "";
}

function showOutcome(text: string, sealed = ""): void {
  show("outcome", text);
  show("sealed", sealed.replace(/.{16}/g, "$& "));
}

const holding = (tag: string, ...content: (Node | string)[]) => {
  const made = document.createElement(tag);
  made.append(...content);
  return made;
};

const fill = (id: string, rows: string[][]) =>
  element(id).replaceChildren(...rows.map((row) => holding("tr", ...row.map((cell) => holding("td", cell)))));

const complain = (error: unknown) => show("trouble", error instanceof Error ? error.message : String(error));

async function call<T>(method: string, path: string): Promise<T> {
  const response = await fetch(path, { method });
  if (!response.ok) throw new Error(await response.text());
  return (await response.json()) as T;
}

/** Does one thing at a time, and shows what goes wrong. */
async function act(work: () => Promise<unknown>): Promise<void> {
  const buttons = [...document.querySelectorAll("button")];
  for (const button of buttons) button.disabled = true;
  show("trouble", "");
  await work().catch(complain);
  await refresh().catch(complain);
  for (const button of buttons) button.disabled = false;
}

const first = await call<Question>("GET", "survey");
// Another run of the demo may get the same port, and so the same origin.
const device = await open({ server: first.server, schema: first.schema, store: `demo-${first.server.issuerKey}`, onError: complain });

async function refresh(): Promise<void> {
  const [question, rows, history, left] = await Promise.all([
    call<Question>("GET", "survey"),
    device.rows("visits"),
    device.history(),
    device.budgetLeft(),
  ]);
  fill(
    "rows",
    rows.map(({ time, row }) => [String(row.city), String(row.seconds), time.toLocaleTimeString()]),
  );
  element("no-rows").hidden = rows.length > 0;
  // What is shown of an earlier query must not pass for the answer to this one.
  if (element("query").textContent !== question.file.trim()) showOutcome("");
  show("query", question.file.trim());
  show("budget", `Today's rows have ε = ${left.epsilon} of their privacy budget left. Each answer takes 1.`);
  const entry = history.find((e) => e.query === question.name);
  if (entry?.status === "answered") {
    const got = `The server got these ${question.sealed.length / 2} bytes, which are encrypted to the enclave.`;
    showOutcome(`${entry.query} is answered. A device answers a query once. ${question.sealed && got} ${entry.reason}`, question.sealed);
  } else if (entry) showOutcome(`${entry.query} is ${entry.status}. ${entry.reason}`);
}

element("cities").append(...first.cities.map((city) => new Option(city)));
show("crowd", first.crowd.toLocaleString("en"));
element("visit").onsubmit = (event) => {
  event.preventDefault();
  const form = new FormData(event.target as HTMLFormElement);
  void act(() => device.append("visits", { city: form.get("city") as string, seconds: Number(form.get("seconds")) }));
};
element("forget").onclick = () => act(() => device.forget());
element("answer").onclick = () =>
  act(async () => {
    showOutcome("Checking the enclave, and running the SQL…");
    // An app that ships calls device.run() in place of this.
    await device.checkIn().finally(() => showOutcome("There is nothing new to answer."));
  });
element("release").onclick = () =>
  act(async () => {
    show("progress", "The other devices are answering…");
    const { rows, notes } = await call<{ rows: string[][]; notes: string[] }>("POST", "release").finally(() => show("progress", ""));
    fill("totals", rows);
    element("notes").replaceChildren(...notes.map((note) => holding("li", note)));
    element("result").hidden = false;
    show("progress", "The analyst has now asked again, so you can answer once more.");
  });
addEventListener("focus", () => void refresh().catch(complain));
await act(() => Promise.resolve());
