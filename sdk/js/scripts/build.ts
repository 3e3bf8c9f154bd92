// Bundles the SDK into dist, and fails if it is over its sizes.
import { copyFile, mkdir, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";

import { build, type BuildOptions, type Plugin } from "esbuild";
import ts from "typescript";

const limits = [
  { what: "recording a row", files: ["pawpaw.js"], most: 15_000 },
  { what: "a check-in", files: ["worker.js", "sqlite3.wasm"], most: 650_000 },
];

await rm("dist", { recursive: true, force: true });
const common = {
  bundle: true,
  format: "esm",
  target: "es2022",
  outdir: "dist",
  metafile: true,
  legalComments: "none",
} satisfies BuildOptions;
// A library falls back on Node's module where there is no global crypto. An app's bundler would warn of that import, or fail.
const withoutNodeCrypto: Plugin = {
  name: "without-node-crypto",
  setup(bundler) {
    bundler.onResolve({ filter: /^crypto$/ }, ({ path }) => ({ path, namespace: "absent" }));
    bundler.onLoad({ filter: /./, namespace: "absent" }, () => ({ contents: "export const webcrypto = undefined;" }));
  },
};
const bundles = await Promise.all([
  build({ ...common, minify: true, plugins: [withoutNodeCrypto], entryPoints: { pawpaw: "src/browser.ts", worker: "src/worker.ts" } }),
  build({ ...common, platform: "node", entryPoints: { node: "src/node.ts", "worker-node": "src/worker-node.ts" } }),
]);
for (const [file, { imports }] of Object.entries(bundles[0].metafile.outputs)) {
  for (const { path } of imports) throw new Error(`${file} imports ${path}, which an app's bundler would look for`);
}
await copyFile(createRequire(import.meta.url).resolve("@sqlite.org/sqlite-wasm/sqlite3.wasm"), "dist/sqlite3.wasm");

// The public types are in these files alone.
for (const name of ["browser", "api", "server", "base/errors"]) {
  const { outputText, diagnostics } = ts.transpileDeclaration(await readFile(`src/${name}.ts`, "utf8"), {});
  if (diagnostics?.length) throw new Error(`src/${name}.ts exports something with no written type`);
  await mkdir(dirname(`dist/types/${name}`), { recursive: true });
  await writeFile(`dist/types/${name}.d.ts`, outputText);
}

// An app's project may have neither the browser's types nor Node's.
const bare = ts.createProgram(["dist/types/browser.d.ts"], {
  strict: true,
  lib: ["lib.es2022.d.ts"],
  types: [],
  skipDefaultLibCheck: true,
});
for (const { messageText } of ts.getPreEmitDiagnostics(bare)) {
  throw new Error(`the public types do not stand alone: ${ts.flattenDiagnosticMessageText(messageText, " ")}`);
}

// Most of the bundled packages' licences ask to be passed on.
const inputs = bundles.flatMap((b) => Object.keys(b.metafile.inputs));
const packages = new Set(inputs.flatMap((path) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1] ?? []));
let notices = "The files in this folder hold code from these packages.\n";
for (const name of [...packages.add("@sqlite.org/sqlite-wasm")].sort()) {
  const folder = join("node_modules", name);
  const { version, license } = JSON.parse(await readFile(join(folder, "package.json"), "utf8")) as { version: string; license: string };
  notices += `\n======== ${name} ${version} (${license})\n\n`;
  for (const file of (await readdir(folder, { recursive: true })).filter((f) => /^(dist\/)?(licen[cs]e|notice)/i.test(f)).sort()) {
    notices += await readFile(join(folder, file), "utf8");
  }
}
await writeFile("dist/licenses.txt", notices);

for (const { what, files, most } of limits) {
  let size = 0;
  for (const file of files) size += gzipSync(await readFile(join("dist", file))).length;
  console.log(`${what} loads ${size} bytes gzipped, of at most ${most}`);
  if (size > most) process.exitCode = 1;
}
