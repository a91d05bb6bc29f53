// The StreamCache paper, and chapter 3 of Li's dissertation.

import { points } from "./ripplecache.js";
import { lab, variations } from "./studies.js";
import { confirmation, judged, sweep } from "./tables.js";

/** @typedef {import("./studies.js").Point} Point */

const USUAL = { "demand.zipf": 0.8, "cache.epsilon": 1 };

/** @param {ReturnType<typeof variations>} scenario @returns {[string, Point][]} */
function allocations(scenario) {
  return [0.2, 5].map((ratio) => [`ε = ${ratio}`, scenario("cache.epsilon", ratio)]);
}

export function streamcache() {
  const scenario = variations("streamcache-20", { ...USUAL, "cache.omega": 0.05 });
  const [tenth, metric] = [scenario("cache.omega", 0.1), "throughput_kbps"];
  const claims = judged([
    ["ω = 0.1", tenth, metric, "streamcache", "lru", 52.4],
    ["ω = 0.1", tenth, metric, "streamcache", "probcache", 45.3],
    ["ω = 0.1", tenth, metric, "streamcache", "dascache", { within: -4.4 }],
  ]);
  const policies = ["lru", "lfu", "probcache", "streamcache"];
  return `
The scenario is \`streamcache-20\`. The paper does not give its load, on which the size of a gain depends, and it stops
its baselines' caches from changing while it measures; ours go on.

${claims}

${sweep(points(scenario, [0.05, 0.1, 0.2], []), [...policies, "dascache"], [metric])}

${sweep([...points(scenario, [], [0.4, 1.2]), ...allocations(scenario)], policies, [metric])}
`;
}

export function dacplace() {
  const scenario = variations("dacplace-20", { ...USUAL, "cache.omega": 0.15 });
  const [[least, usual, most], metric] = [[0.05, 0.15, 0.25].map((omega) => scenario("cache.omega", omega)), "access_ns_per_bit"];
  const claims = judged([
    ["ω = 0.15", usual, metric, "dacplace", "lru", -37.0],
    ["ω = 0.15", usual, metric, "dacplace", "probcache", -26.9],
    ["ω = 0.05", least, metric, "dacplace", "dascache", -7.5],
    ["ω = 0.25", most, metric, "dacplace", "dascache", -13.3],
    ["ω = 0.15", usual, metric, "streamcache", "dacplace", { within: 3 }],
  ]);
  const policies = ["lru", "lfu", "probcache", "streamcache", "dascache", "dacplace"];
  return `
The scenario is \`dacplace-20\`, in which \`streamcache\` is off-path.

${claims}

${sweep([...points(scenario, [0.05, 0.15, 0.25], [0.4, 1.2]), ...allocations(scenario)], policies, [metric])}
`;
}

export function dacplaceOnSockets() {
  const [sockets, sim] = ["sockets", "sim"].map((engine) => lab(`dacplace-20 --engine ${engine}`));
  return `
One run of \`dacplace-20\` through real proxies, with the same seed's run in \`sim\` in brackets.

${confirmation(sockets, sim, ["lru", "streamcache", "dacplace"], ["access_ns_per_bit", "throughput_kbps", "hit_percent"])}
`;
}
