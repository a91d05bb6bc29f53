// Starting the binary that RIFFLE names, for the tests that are written in JavaScript.

import { execFile, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { promisify } from "node:util";

const binary = process.env.RIFFLE ?? "riffle";
/** @type {import("node:child_process").ChildProcess[]} */
const children = [];
process.once("exit", () => children.forEach((child) => child.kill("SIGKILL")));

/**
 * Starts a server, on a free port unless the flags name one.
 * @param {"origin" | "proxy" | "controller"} role
 * @param {string[]} flags
 * @returns {Promise<{url: string, admin: string, stop: () => void}>}
 */
export function start(role, ...flags) {
  const listen = flags.includes("--listen") ? [] : ["--listen", "127.0.0.1:0"];
  const child = spawn(binary, [role, ...listen, ...flags], { stdio: ["ignore", "ignore", "pipe"] });
  const stop = () => void child.kill("SIGKILL");
  children.push(child);
  return new Promise((resolve, reject) => {
    let admin = "";
    child.once("error", reject).once("exit", (status) => reject(new Error(`riffle ${role} exited with ${status}`)));
    createInterface(child.stderr).on("line", (line) => {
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
