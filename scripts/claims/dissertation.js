// Chapter 5 and appendix A of Li's dissertation.

import { variations } from "./studies.js";
import { judged, sweep } from "./tables.js";

/** @typedef {import("./tables.js").Claim} Claim @typedef {import("./studies.js").Point} Point */

const QOE = ["bitrate_kbps", "switches", "rebuffer_percent"];

export function predictive() {
  const scenario = variations("predictive-16", { "cache.omega": 0.1, "demand.zipf": 1.2 });
  /** @type {[string, Point][]} */
  const points = [["α = 1.2", scenario()], ["α = 0.8", scenario("demand.zipf", 0.8)]];
  const calmest = points.flatMap(([setting, point]) =>
    ["switches", "rebuffer_percent"].flatMap((metric) =>
      ["lfu", "ripple-finder"].map((rival) => /** @type {Claim} */ ([setting, point, metric, "predictive-ripple", rival, "lower"])),
    ),
  );
  return `
The scenario is \`predictive-16\`. The agents train for 300 episodes, where the dissertation's had 25,000. In that time
few joint states come twice, and the reward varies far more with the demand than with one move of 5%, so the learning
curve is flat. What is measured is therefore close to LFU within fixed shares, and is no verdict on a long training.

${judged([...calmest, [...points[1], "bitrate_kbps", "predictive-ripple", "lfu", "lower"]])}

${sweep([...points, ["ω = 0.05", scenario("cache.omega", 0.05)]], ["lfu", "ripple-finder", "predictive-ripple"], QOE)}
`;
}

export function transcoding() {
  const scenario = variations("transcode-16", { "access.pattern": "A" });
  const points = ["A", "B", "C"].map((name) => /** @type {[string, Point]} */ ([`Pattern ${name}`, scenario("access.pattern", name)]));
  return `
The scenario is \`transcode-16\`.

${judged([
  [...points[0], "bitrate_kbps", "ripple-finder", "transcode", "higher"],
  [...points[2], "bitrate_kbps", "transcode", "ripple-finder", "higher"],
])}

${sweep(points, ["lfu", "edge-only", "transcode", "ripple-finder"], QOE)}
`;
}
