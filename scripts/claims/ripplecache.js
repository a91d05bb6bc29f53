// Li, Oteafy, Fayed and Hassanein, IEEE/ACM ToN 2021, and chapter 4 of Li's dissertation.

import { lab, variations } from "./studies.js";
import { confirmation, figure, judged, sweep } from "./tables.js";

/** @typedef {import("./tables.js").Claim} Claim @typedef {import("./studies.js").Point} Point */

const QOE = ["bitrate_kbps", "switches", "rebuffer_percent"];
const LARGE = ["lru", "lfu", "probcache", "probcache-ripple", "ripple-finder"];
const small = variations("ripple-16", { "cache.omega": 0.2, "demand.zipf": 1.2 });
const large = variations("ripple-42", { "cache.omega": 0.05, "demand.zipf": 1.2 });

/** @param {typeof small} scenario @param {number[]} omegas @param {number[]} shapes @returns {[string, Point][]} */
export function points(scenario, omegas, shapes) {
  const named = (/** @type {string} */ sign, /** @type {string} */ key, /** @type {number[]} */ values) =>
    values.map((value) => /** @type {[string, Point]} */ ([`${sign} = ${value}`, scenario(key, value)]));
  return [...named("ω", "cache.omega", omegas), ...named("α", "demand.zipf", shapes)];
}

/** @param {string} setting @param {Point} point @returns {Claim[]} */
function steadier(setting, point) {
  return [
    [setting, point, "bitrate_kbps", "ripple-finder", "lfu", { within: -3.9 }],
    [setting, point, "switches", "ripple-finder", "lfu", "lower"],
    [setting, point, "switches", "ripple-finder", "probcache", "lower"],
    [setting, point, "rebuffer_percent", "ripple-finder", "lfu", "lower"],
    [setting, point, "rebuffer_percent", "ripple-finder", "probcache", "lower"],
  ];
}

export function ripplecache() {
  const [tenth, fifth, most] = [0.1, 0.2, 0.4].map((omega) => small("cache.omega", omega));
  const stored = small("links.forwarding", "store-and-forward");
  const [eager, calm] = ["ripple-classic plan.eta=0", "ripple-classic plan.eta=8"];
  const claims = judged([
    ["16, ω = 0.1", tenth, "bitrate_kbps", "ripple-classic", "probcache-ripple", 14.1],
    ["16, ω = 0.4", most, "bitrate_kbps", "ripple-classic", "probcache-ripple", { within: 1.5 }],
    ["16, ω = 0.1", tenth, "bitrate_kbps", "ripple-classic", "lfu", 9.4],
    ["16, ω = 0.2", fifth, "bitrate_kbps", "ripple-classic", "lfu", 4.6],
    ["16, ω = 0.2, store-and-forward", stored, "bitrate_kbps", "ripple-classic", "lfu", 4.6],
    ...steadier("16, ω = 0.1", tenth),
    ...steadier("42, ω = 0.05", large()),
    ["16, ω = 0.2", fifth, "bitrate_kbps", "probcache-ripple", "probcache", "higher"],
    ["16, ω = 0.2", fifth, "switches", "probcache-ripple", "probcache", "lower"],
    ["16, ω = 0.2", fifth, "bitrate_kbps", eager, calm, "higher"],
    ["16, ω = 0.2", fifth, "down_switches", calm, eager, "lower"],
  ]);
  return `
The scenarios are \`ripple-16\` and \`ripple-42\`, with FESTIVE. \`probcache-ripple\` is ProbCache(0.2).

${claims}

\`ripple-classic\` does not beat \`lfu\` here, also with NDN's store-and-forward hops. Its reward gives little or nothing
for a hit on a bitrate that the origin delivers in time, and nothing for the room that a hit leaves to others on the
origin's link, which is the bottleneck. At ω = 0.1 it hits ${figure(tenth, "ripple-classic", "hit_percent")}% of requests, and \`lfu\` ${figure(tenth, "lfu", "hit_percent")}%.
Most stalls are under 0.3% of the time, so their large relative differences are small ones for a viewer.

### 16 routers

${sweep(points(small, [0.1, 0.2, 0.3, 0.4], [0.8, 1.0, 1.4]), [...LARGE, "ripple-classic"], QOE)}

### 42 routers

${sweep(points(large, [0.02, 0.05, 0.1], [0.8, 1.4]), LARGE, QOE)}
`;
}

export function ripplecacheOnSockets() {
  const sockets = lab("ripple-16 --engine sockets --set cache.omega=0.1");
  return `
One run of \`ripple-16\` at ω = 0.1 through real proxies, with the same seed's run in \`sim\` in brackets.

${confirmation(sockets, small("cache.omega", 0.1), ["lfu", "ripple-finder", "ripple-classic"], QOE)}
`;
}
