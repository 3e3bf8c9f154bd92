// Puts the demo page's scripts where the command embeds them. With --check, it only fails if they are out of date.
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { gunzipSync, gzipSync } from "node:zlib";

import { build } from "esbuild";

const folder = "../../cmd/pawpaw/internal/demo/page/built";

const { outputFiles } = await build({
  entryPoints: ["demo/page.ts"],
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  write: false,
});
const files = new Map([["page.js", Buffer.from(outputFiles[0]?.contents ?? [])]]);
for (const name of ["worker.js", "sqlite3.wasm", "licenses.txt"]) files.set(name, await readFile(`dist/${name}`));

await mkdir(folder, { recursive: true });
for (const [name, content] of files) {
  const path = `${folder}/${name}.gz`;
  // Another zlib may give other bytes, so it is the content that is compared.
  if (
    await readFile(path).then(
      (packed) => gunzipSync(packed).equals(content),
      () => false,
    )
  )
    continue;
  if (!process.argv.includes("--check")) await writeFile(path, gzipSync(content, { level: 9 }));
  else {
    console.error(`the demo's ${name} is out of date: run "npm run build && npm run demo" in sdk/js, and commit what changes`);
    process.exitCode = 1;
  }
}
