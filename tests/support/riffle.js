// Starting the binary that RIFFLE names, for the tests that are written in JavaScript.

import { execFile } from "node:child_process";
import { createInterface } from "node:readline";
import { promisify } from "node:util";

import { spawnChild } from "./system.js";

const binary = process.env.RIFFLE ?? "riffle";

/**
 * Starts a server, on a free port unless the flags name one.
 * @param {"origin" | "proxy" | "controller"} role
 * @param {string[]} flags
 * @returns {Promise<{url: string, admin: string, stop: () => void}>}
 */
export function start(role, ...flags) {
  const listen = flags.includes("--listen") ? [] : ["--listen", "127.0.0.1:0"];
  const child = spawnChild(binary, [role, ...listen, ...flags], "pipe");
  const stop = () => void child.kill("SIGKILL");
  return new Promise((resolve, reject) => {
    let admin = "";
    child.once("error", reject).once("exit", (status) => reject(new Error(`riffle ${role} exited with ${status}`)));
    createInterface(/** @type {import("node:stream").Readable} */ (child.stderr)).on("line", (line) => {
      const [, listener, url] = line.match(/(\w+) listening on (\S+)/) ?? [];
      if (listener === "admin") admin = url;
      if (listener === role) resolve({ url, admin, stop });
    });
  });
}

/**
 * Runs a subcommand to its end.
 * @param {string[]} words
 * @returns {Promise<string>} its standard output
 */
export async function run(...words) {
  return (await promisify(execFile)(binary, words)).stdout;
}
