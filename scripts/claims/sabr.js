// Bhat, Rizk, Zink and Steinmetz, ACM TOMM 2018.

import { lab } from "./studies.js";
import { confirmation, estimate, figure, judged, shown, table } from "./tables.js";

/** @typedef {import("./studies.js").Point} Point */

const SIM = "sabr-4 --engine sim --runs 10";
const LINK_KBPS = 100_000;
const NR = "sabr-global-nr";

/** Table 2: each rule's link use and server load, without SABR and with it. @type {[string, number[], number[]][]} */
const RULES = [
  ["vlc", [42.5, 28.2], [71.2, 21.3]],
  ["squad", [44.9, 34.5], [74.6, 19.5]],
  ["bola-u", [42.5, 28.7], [68.2, 22.5]],
  ["bola-o", [46.4, 33.8], [65.7, 23.6]],
];
/** Table 3. @type {[string, number[]][]} */
const PLACEMENTS = [["sabr-local", [65.7, 23.6]], ["sabr-global-fr", [83.3, 20.5]], [NR, [82.9, 20.4]], ["sabr-quality", [77.1, 22.4]]];

const LOAD_HEADER = ["Link use (%)", "Paper", "Server load (%)", "Paper", "Bitrate (kbit/s)", "Switches"];

/** @param {string} rule @param {string} flags */
const withRule = (rule, flags = "") => lab(`${SIM} --abr ${rule}${flags}`);

/** @param {Point} point @param {string} policy @param {number[]} paper */
function loads(point, policy, [use, load] = []) {
  const used = shown(estimate(point(policy).map((run) => (100 * run.link_kbps) / LINK_KBPS)), 1);
  return [used, use ?? "", figure(point, policy, "origin_byte_percent"), load ?? "", figure(point, policy, "bitrate_kbps"), figure(point, policy, "switches")];
}

function rules() {
  const rows = (/** @type {string} */ flags) =>
    RULES.flatMap(([rule, ...paper]) =>
      ["lru", "sabr-local"].map((policy, place) => [`\`${rule}\``, `\`${policy}\``, ...loads(withRule(rule, flags), policy, flags ? [] : paper[place])]),
    );
  const leaving = rows(" --set demand.complete=0.6").map((row) => row.filter((cell) => cell !== ""));
  return `${table(["Rule", "Policy", ...LOAD_HEADER], rows(""))}

When 40% of the viewings end early:

${table(["Rule", "Policy", ...LOAD_HEADER.filter((title) => title !== "Paper")], leaving)}`;
}

function deployments() {
  const [all, startup] = ["", " --set assist.for=150s"].map((flags) => withRule("bola-o", flags));
  const split = withRule("bola-o", " --set assist.groups=[a,b] --set assist.caches=[c1,c3]");
  const metrics = ["bitrate_kbps", "switches", "spectrum", "rebuffer_s"];
  /** The mean of two of the four groups. @param {number} first @returns {Point} */
  const half = (first) => (policy) =>
    split(policy).map((run) => ({ ...run, ...Object.fromEntries(metrics.map((metric) => [metric, (run.edges[first][metric] + run.edges[first + 1][metric]) / 2])) }));
  /** @type {[string, Point, string, number[]][]} */
  const rows = [
    ["Baseline", all, "lru", [2690, 62.54, 165.45, 0.78]],
    ["Everyone assisted", all, NR, [3830, 14.05, 42.09, 0]],
    ["Split: groups c and d, unassisted", half(2), NR, [2720, 51.03, 79.85, 2.25]],
    ["Split: groups a and b, assisted", half(0), NR, [3200, 30.39, 54.87, 1.24]],
    ["Startup", startup, NR, [4110, 6.48, 16.8, 0]],
  ];
  const header = ["Bitrate (kbit/s)", "Switches", "Spectrum", "Stalled (s)"].flatMap((title) => [title, "Paper"]);
  return table(["", ...header], rows.map(([name, point, policy, paper]) => [name, ...metrics.flatMap((metric, place) => [figure(point, policy, metric), paper[place]])]));
}

function evictions() {
  const metrics = ["held_gb", "hit_percent", "origin_byte_percent", "bitrate_kbps"];
  const rows = ["ttl", "adaptive-ttl"].flatMap((eviction) => {
    const timed = lab(`${SIM} --set cache.omega=4 --set cache.eviction=${eviction}`);
    const megabytes = Math.round((1000 * estimate(timed(NR).map((run) => run.held_gb)).mean) / 4);
    const sized = lab(`${SIM} --set cache.capacity=${megabytes}MB`);
    return [[`\`${eviction}\``, ...metrics.map((metric) => figure(timed, NR, metric))], ["`lru` of that size", ...metrics.map((metric) => figure(sized, NR, metric))]];
  });
  return table(["Eviction", "Held (GB)", "Hits (%)", "Server load (%)", "Bitrate (kbit/s)"], rows);
}

export function sabr() {
  const [usual, scarce] = ["", " --set cache.omega=0.1"].map((flags) => withRule("bola-o", flags));
  /** @param {string} setting @param {Point} point @returns {import("./tables.js").Claim[]} */
  const claims = (setting, point) => [
    [setting, point, "bitrate_kbps", NR, "lru", 42.4],
    [setting, point, "switches", NR, "lru", -77.5],
    [setting, point, "origin_byte_percent", "sabr-local", "lru", -30.2],
  ];
  return `
The scenario is \`sabr-4\`, over 10 runs, and the baseline is \`lru\`: each client keeps to its own cache. The network is
ours, not the paper's. It has room for nearly every client to play the top bitrate unassisted, so
there is little bitrate to gain, and the gain shows in the server's load. Smaller caches are there to show a tight case.

${judged([...claims("BOLA-O", usual), ...claims("BOLA-O, ω = 0.1", scarce)])}

### Rules (table 2)

Link use is the mean over the links, both ways together. Server load is the share of the clients' bytes that the origin sent.

${rules()}

### Placement (table 3)

With BOLA-O. A segment that every cache must hold leaves a quarter of the room, which is why replication loses here.

${table(["Policy", ...LOAD_HEADER], PLACEMENTS.map(([policy, paper]) => [`\`${policy}\``, ...loads(usual, policy, paper)]))}

### Partial deployment (table 4)

With BOLA-O and \`${NR}\`. The paper's own script computes the spectrum otherwise than [its source](metrics.md) does, so
only the order of those figures can be compared.

${deployments()}

### TTL against LRU

With \`${NR}\`, a TTL that starts at 5 minutes, and room for everything. The size is what the four caches hold at the end of
a run. The paper has adaptive TTL ahead of LRU of the same mean size, which is not shown here. An adaptive cache keeps growing, so
its size at the end favours LRU.

${evictions()}
`;
}

export function sabrOnSockets() {
  const small = "--set links.rate=10M --set access.rate=10M --set catalogue.bitrates=[8.9k,26k,79k,240k,420k] --set assist.high_from=100k --set run.warm_up=10m --set run.duration=5m";
  const [sockets, sim] = ["--engine sockets", `--engine sim --runs 1 ${small}`].map((flags) => lab(`sabr-4 ${flags}`));
  return `
One run of the smaller form of \`sabr-4\`, which has a tenth of every rate, through real proxies and a real controller. The
same run in \`sim\` is in brackets.

${confirmation(sockets, sim, ["lru", "sabr-local", NR], ["bitrate_kbps", "switches", "rebuffer_percent", "origin_byte_percent"])}
`;
}
