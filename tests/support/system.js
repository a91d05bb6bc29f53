// Processes, ports, folders and waiting, for the tests that are written in JavaScript.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";

/** @type {import("node:child_process").ChildProcess[]} */
const children = [];
/** @type {string[]} */
const folders = [];
process.once("exit", () => {
  children.forEach((child) => child.kill("SIGKILL"));
  folders.forEach((folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
});

/**
 * Starts a program that is killed when this process exits, if not before.
 * @param {string} command
 * @param {string[]} words
 * @param {"pipe" | "inherit"} stderr
 */
export function spawnChild(command, words, stderr) {
  const child = spawn(command, words, { stdio: ["ignore", "ignore", stderr] });
  children.push(child);
  return child;
}

/** An empty folder that is removed when this process exits. */
export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), "riffle-"));
  folders.push(folder);
  return folder;
}

/** A port of 127.0.0.1, for a server that cannot pick its own. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  await once(server.close(), "close");
  return port;
}

/**
 * Waits for a condition, and fails after 30 s.
 * @param {() => unknown} holds
 * @param {() => string | Promise<string>} complaint
 */
export async function eventually(holds, complaint) {
  const deadline = performance.now() + 30_000;
  while (!(await holds())) {
    if (performance.now() > deadline) assert.fail(await complaint());
    await setTimeout(100);
  }
}
