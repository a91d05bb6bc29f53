// Runs http-cache-tests through a proxy. Fails unless the required tests that fail are exactly the explained ones.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import suites from "http-cache-tests/tests/index.mjs";

import { start } from "../support/riffle.js";

/** @typedef {{id: string, kind?: string, browser_only?: boolean, depends_on?: string[]}} Test */

const cwd = fileURLToPath(new URL("../../node_modules/http-cache-tests", import.meta.url));
// The namespace is ours alone, so this port is free.
const port = "8000";

/** @returns {Promise<Record<string, true | string[]>>} */
async function runSuite() {
  const scratch = mkdtempSync(join(tmpdir(), "cache-tests-"));
  const env = { npm_config_protocol: "http", npm_config_port: port, npm_config_pidfile: join(scratch, "pid") };
  const server = spawn(process.execPath, ["server/server.mjs"], { cwd, env });
  await once(server.stdout, "data");
  const proxy = await start("proxy", "--upstream", `http://127.0.0.1:${port}`);
  try {
    const options = { cwd, env: { npm_config_base: proxy.url, npm_package_config_id: "" }, timeout: 300_000 };
    return JSON.parse((await promisify(execFile)(process.execPath, ["--no-warnings", "cli.mjs"], options)).stdout);
  } finally {
    proxy.stop();
    server.kill();
    rmSync(scratch, { recursive: true });
  }
}

/**
 * The manual's table of failures, whose rows start with test ids in backticks.
 * @returns {Map<string, string>}
 */
function explanations() {
  const manual = readFileSync(new URL("../../docs/caching.md", import.meta.url), "utf8");
  const rows = manual.split("## Conformance")[1].split("\n").filter((line) => line.startsWith("| `"));
  const cells = rows.map((row) => row.split("|").map((cell) => cell.trim()));
  return new Map(cells.flatMap(([, ids, reason]) => ids.split(", ").map((id) => [id.replaceAll("`", ""), reason])));
}

const results = await runSuite();
/** @type {Map<string, Test>} */
const tests = new Map(suites.flatMap((suite) => suite.tests).map((test) => [test.id, test]));
/** @type {(id: string) => boolean} */
const passes = (id) => results[id] === true && (tests.get(id)?.depends_on ?? []).every(passes);
/** @param {string} kind */
const ofKind = (kind) => [...tests.values()].filter((test) => !test.browser_only && (test.kind ?? "required") === kind);

const explained = explanations();
const failed = ofKind("required").map((test) => test.id).filter((id) => !passes(id));
for (const id of failed) {
  console.log(`${id}: ${explained.get(id) ?? `UNEXPLAINED: ${results[id]}`}`);
}
const outdated = [...explained.keys()].filter((id) => !failed.includes(id));
outdated.forEach((id) => console.log(`${id}: passes, but docs/caching.md says that it fails`));
for (const kind of ["required", "optimal"]) {
  const all = ofKind(kind);
  console.log(`http-cache-tests: ${all.filter((test) => passes(test.id)).length} of ${all.length} ${kind} tests pass`);
}
process.exitCode = outdated.length === 0 && failed.every((id) => explained.has(id)) ? 0 : 1;
