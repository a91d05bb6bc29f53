// Poularakis, Iosifidis, Argyriou, Koutsopoulos and Tassiulas, IEEE TMC 2019.

import { lab, plan } from "./studies.js";
import { estimate, figure, judged, quoted, shown, signed, sweep, table, verdict } from "./tables.js";

/** @typedef {import("./tables.js").Said} Said */

const POLICIES = ["ic", "femtocaching", "lcc"];

/** Each setting, its flags, and what the paper says of LCC's delay against IC's and against Femtocaching's.
 * @type {[string, string, Said?, Said?][]} */
const SETTINGS = [
  ["Peers at 5 Mbit/s, 1 TB, z = 0.8", "", -25, -20],
  ["Peers at 1 Mbit/s", "--set plan.peer_rate=1M"],
  ["Peers at 2 Mbit/s", "--set plan.peer_rate=2M", "lower", "lower"],
  ["Peers at 10 Mbit/s", "--set plan.peer_rate=10M", -33, -20],
  ["0.2 TB", "--set cache.capacity=200GB", -14, -10.5],
  ["0.8 TB", "--set cache.capacity=800GB", "lower", -21],
  ["2 TB", "--set cache.capacity=2TB", -43, -17.5],
  ["z = 0.4", "--set demand.zipf=0.4", -25, -7],
  ["z = 1.2", "--set demand.zipf=1.2", -26, -25],
  ["2% aged", "--aged 2", "lower", "lower"],
  ["5% aged", "--aged 5", "lower", "lower"],
  ["10% aged", "--aged 10", "lower", "lower"],
  ["One cache failed", "--failed b", "lower", "lower"],
  ["Layers that grow: 10, 15, 20, 25 and 30%", "--set catalogue.bitrates=[250k,625k,1125k,1750k,2500k]"],
];

function delays() {
  const rows = SETTINGS.map(([setting, flags, ...said]) => {
    const placements = plan(`layered-3 ${flags}`.trim());
    const [ic, greedy, lcc] = placements.map((placement) => placement.objective);
    const against = [ic, greedy].flatMap((other, place) => {
      const [mean, paper] = [100 * (lcc / other - 1), said[place]];
      return [signed(mean), paper === undefined ? "" : `${quoted(paper)}: ${verdict({ mean, half: 0 }, paper)}`];
    });
    const seconds = [placements[0].uncached_delay_s, ic, greedy, lcc].map((delay) => delay.toFixed(0));
    return [setting, ...seconds, placements[2].f ?? "", ...against];
  });
  const names = POLICIES.map((policy) => `\`${policy}\``);
  return table(["Mean delay (s)", "No caches", ...names, "F", "`lcc` against `ic`", "Paper", "Against `femtocaching`", "Paper"], rows);
}

export function layered() {
  const [point, faster] = ["", " --set links.rate=20M"].map((flags) => lab(`layered-3 --runs 10${flags}`));
  const atLevel = (/** @type {string} */ policy, /** @type {number} */ level) => shown(estimate(point(policy).map((run) => run.level_percent[level] ?? 0)), 1);
  const [levels, seconds] = [[0, 1, 2, 3, 4], plan("layered-3").map((placement) => `${placement.seconds.toFixed(2)} s`)];
  return `
The scenario is \`layered-3\`, whose opening comment gives the layer sizes. These delays are by \`riffle plan\`, for the
expected demand, and so have no intervals. It takes ${seconds[0]} of CPU for \`ic\`, ${seconds[1]} for \`femtocaching\` and
${seconds[2]} for \`lcc\` with its sweep of F.

${delays()}

### Streaming

Over 10 runs. The paper has \`lcc\` stalled for 5.5% of the time, 4 and 9.2 times less than the others, and over 90%
of its viewings smooth against under 70%. The order is the same here, but every policy stalls far less: our player
fetches a late base layer alone, where the paper's lets all layers share the link.

${judged([
  ["Origin at 10 Mbit/s", point, "rebuffer_percent", "lcc", "femtocaching", -75],
  ["Origin at 10 Mbit/s", point, "rebuffer_percent", "lcc", "ic", -89.1],
  ["Origin at 10 Mbit/s", point, "smooth_percent", "lcc", "femtocaching", "higher"],
  ["Origin at 10 Mbit/s", point, "smooth_percent", "lcc", "ic", "higher"],
])}

${sweep([["Origin at 10 Mbit/s", point], ["At 20 Mbit/s", faster]], POLICIES, ["rebuffer_percent", "smooth_percent"])}

${table(["Time at each quality (%)", ...levels.map((level) => level + 1)], POLICIES.map((policy) => [`\`${policy}\``, ...levels.map((level) => atLevel(policy, level))]))}
`;
}

export function layeredOnSockets() {
  const [point, metrics] = [lab("layered-3 --engine sockets"), ["bitrate_kbps", "rebuffer_percent", "smooth_percent", "hit_percent"]];
  const rows = ["lfu", ...POLICIES].map((policy) => [`\`${policy}\``, ...metrics.map((metric) => figure(point, policy, metric))]);
  return `
One run of the smaller form of \`layered-3\`, in which the proxies learn their demand from traffic.

${table(["", "Bitrate (kbit/s)", "Stalled (%)", "Played smoothly (%)", "Hits (%)"], rows)}
`;
}
