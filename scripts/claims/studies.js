// Running riffle, and reading what it gives.

import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";

const FOLDER = "target/reproduce";
/** What has run since this script began, or all that ever finished if it is resuming. @type {Set<string> | null} */
let fresh = new Set();

/** @param {boolean} keep */
export function keepFinishedStudies(keep) {
  fresh = keep ? null : new Set();
}

/** The folder of real traces and sizes. */
export function corpus() {
  const folder = process.env.RIFFLE_CORPUS ?? "";
  if (!existsSync(`${folder}/traces`)) throw new Error("this section needs traces and sizes: set RIFFLE_CORPUS");
  return folder;
}

/** What `riffle` prints. @param {string[]} words */
export function riffle(words) {
  return execFileSync(process.env.RIFFLE ?? "riffle", words, { encoding: "utf8", maxBuffer: 1 << 30, stdio: ["ignore", "pipe", "inherit"] });
}

/**
 * The output of `riffle WORDS --json`, made into `read`'s result once and then kept. `{out}` is a folder of its own,
 * and `~` a space within a word.
 * @param {string} words
 * @param {(printed: string, out: string) => unknown} read
 */
export function once(words, read) {
  const out = `${FOLDER}/${words.replace(/--set |--out \{out\}|--/g, "").trim().replace(/[^\w.]+/g, "-").slice(0, 240)}`;
  if (!existsSync(`${out}.json`) || fresh?.has(out) === false) {
    console.error(`riffle ${words}`);
    mkdirSync(FOLDER, { recursive: true });
    const all = [...words.replace("{out}", out).split(" ").map((word) => word.replaceAll("~", " ")), "--json"];
    const printed = riffle(all);
    writeFileSync(`${out}.json`, JSON.stringify(read(printed, out)));
    rmSync(out, { recursive: true, force: true });
    fresh?.add(out);
  }
  return JSON.parse(readFileSync(`${out}.json`, "utf8"));
}

/**
 * @typedef {Record<string, number> & {level_percent: number[], edges: Record<string, number>[]}} Run The figures of one run.
 * @typedef {(policy: string) => Run[]} Point Each policy's runs, in the order of their seeds.
 */

/**
 * A run's means, with the gigabytes that its caches held at its end, the kbit/s of each link both ways together, and
 * the means of each edge's viewers.
 * @param {{means: object, ways_kbps: number[], nodes: {held_bytes: number[], viewers?: object}[]}} run
 */
function figures({ means, ways_kbps, nodes }) {
  const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value, 0);
  const held_gb = sum(nodes.flatMap((node) => node.held_bytes)) / 1e9;
  return { ...means, held_gb, link_kbps: (2 * sum(ways_kbps)) / ways_kbps.length, edges: nodes.flatMap((node) => node.viewers ?? []) };
}

/**
 * A scenario with some flags. A policy runs when it is first asked for, and may have settings of its own, as in
 * `ripple-classic plan.eta=0`.
 * @param {string} words
 * @returns {Point}
 */
export function lab(words) {
  return (policy) =>
    once(`lab ${words} --policy ${policy.replaceAll(" ", " --set ")} --out {out}`, (_, out) => {
      const lines = readFileSync(`${out}/runs.jsonl`, "utf8").trim().split("\n");
      return lines.map((line) => JSON.parse(line)).sort((a, b) => a.seed - b.seed).map(figures);
    });
}

/**
 * A built-in scenario in `sim`, with one key changed unless it has that value anyway.
 * @param {string} scenario
 * @param {Record<string, string | number>} usual
 * @returns {(key?: string, value?: string | number) => Point}
 */
export function variations(scenario, usual) {
  return (key, value) => lab(`${scenario} --engine sim${key && usual[key] !== value ? ` --set ${key}=${value}` : ""}`);
}

/**
 * @typedef {{delay_s: number, alone_delay_s: number, uncached_delay_s: number, hit_percent: number}} Delivery
 * @typedef {Delivery & {policy: string, objective: number, bound: number, seconds: number, solver: string,
 *           candidates: number, f?: number, nodes: (Delivery & {name: string})[]}} Placement
 * @param {string} words
 * @returns {Placement[]}
 */
export function plan(words) {
  return once(`plan ${words}`, (printed) => JSON.parse(printed, (key, value) => (["segments", "videos"].includes(key) ? undefined : value)).results);
}
