// Our own policy, against the best of the others.

import { corpus, lab } from "./studies.js";
import { difference, estimate, figure, shown, table } from "./tables.js";

/** @typedef {import("./studies.js").Point} Point */

const RULES = ["festive", "bola", "squad", "dynamic"];
/** The policies from which the one with the best QoE is taken. @type {Record<string, string[]>} */
const RIVALS = { "ripple-16": ["lfu", "ripple-finder", "dacplace"], "ripple-42": ["lfu"] };
export const HEADER = ["Bitrate", "Switches", "Stalled (points)", "QoE", "Origin load"];
const LONE = "--set topology.paths=[origin~edge] --set demand.viewers=24 --set cache.omega=0.1";

/** @param {string} scenario @param {string} rule @param {string} flags */
const simulated = (scenario, rule, flags = "") => lab(`${scenario} --engine sim --abr ${rule} ${flags}`.trim());

/** The cells of `HEADER`. @param {Point} point @param {string} policy @param {string} against */
export function compared(point, policy, against) {
  const [bitrate, switches, qoe, origin] = ["bitrate_kbps", "switches", "qoe", "origin_kbps"].map((metric) => difference(point, policy, against, metric));
  const stalled = estimate(point(policy).map((run, seed) => run.rebuffer_percent - point(against)[seed].rebuffer_percent));
  const quality = qoe.mean < -qoe.half ? `**${qoe.text}**` : qoe.text;
  return [bitrate.text, switches.text, shown(stalled, 2).replace("-", "−"), quality, origin.text];
}

function headline() {
  const rows = Object.entries(RIVALS).flatMap(([scenario, rivals]) =>
    RULES.map((rule) => {
      const point = simulated(scenario, rule);
      const quality = (/** @type {string} */ policy) => estimate(point(policy).map((run) => run.qoe)).mean;
      const best = rivals.reduce((one, other) => (quality(other) > quality(one) ? other : one));
      const cells = compared(point, "steady", best);
      const own = ["bitrate_kbps", "switches"].map((metric) => figure(point, "steady", metric).split(" ")[0]).join(", ");
      return [`\`${scenario}\``, `\`${rule}\``, own, `\`${best}\``, ...cells];
    }),
  );
  return table(["Scenario", "Rule", "Its kbit/s and switches", "Against", ...HEADER], rows);
}

/** @param {[name: string, scenario: string, flags: string, rules: string[]][]} settings */
function againstLfu(settings) {
  const rows = settings.flatMap(([name, scenario, flags, rules]) =>
    rules.map((rule) => {
      const cells = compared(simulated(scenario, rule, flags), "steady", "lfu");
      return [name, `\`${rule}\``, ...cells];
    }),
  );
  return table(["Setting", "Rule", ...HEADER], rows);
}

/** @returns {Parameters<typeof againstLfu>[0]} */
function ranges() {
  const values = [["ω", "cache.omega", 0.05], ["ω", "cache.omega", 0.4], ["α", "demand.zipf", 0.6], ["α", "demand.zipf", 1.4]];
  return [
    ...values.map(([symbol, key, value]) => [`16, ${symbol} = ${value}`, "ripple-16", `--set ${key}=${value}`, RULES]),
    ...values.slice(1).map(([symbol, key, value]) => [`42, ${symbol} = ${value}`, "ripple-42", `--runs 10 --set ${key}=${value}`, RULES.slice(0, 2)]),
  ].map((setting) => /** @type {[string, string, string, string[]]} */ (setting));
}

/** @returns {Parameters<typeof againstLfu>[0]} */
function others() {
  const rules = ["festive", "bola", "dynamic"];
  const long = "--set demand.interval=30m --set run.warm_up=2h --set run.duration=1h --runs 10";
  return [
    ["Big Buck Bunny's sizes, 10 rungs", "ripple-16", `--set catalogue.sizes=${corpus()}/sizes/sabre/bbb.json ${long}`, rules],
    ["4G traces", "ripple-16", `--set access.trace=${corpus()}/traces/sabre-4g`, rules],
    ["A fifth of the ranks swapped every 10 minutes", "ripple-16", "--set demand.shift_every=10m --set demand.shift_share=0.2", rules],
    ["A lone proxy, 24 viewers", "ripple-16", LONE, rules],
    ["A lone proxy, 48 viewers", "ripple-16", LONE.replace("24", "48"), rules],
    ["`demo`, whose caches start empty", "demo", "", rules],
    ["Another graph of 42", "ripple-42", "--set topology.seed=2 --runs 10", rules.slice(0, 2)],
    ["`predictive-16`", "predictive-16", "", rules.slice(0, 2)],
  ];
}

function levers() {
  /** @type {[string, Point][]} */
  const points = [["16, `festive`", simulated("ripple-16", "festive")], ["16, `bola`", simulated("ripple-16", "bola")], ["42, `festive`", simulated("ripple-42", "festive", "--runs 10")]];
  const changes = [
    ...["pacing", "outlook", "growth", "runs", "audience", "prefetch"].map((lever) => [`Without \`${lever}\``, `cache.without=${lever}`]),
    ["Players heed `cmsd`", "players.cmsd=true"],
    ["The same without `pacing`", "players.cmsd=true cache.without=pacing"],
  ];
  const cells = (/** @type {Point} */ point, /** @type {string} */ keys) => ["switches", "qoe"].map((metric) => difference(point, `steady ${keys}`, "steady", metric).text);
  const rows = changes.map(([name, keys]) => [name, ...points.flatMap(([, point]) => cells(point, keys))]);
  return table(["", ...points.flatMap(([name]) => [`${name}: switches`, "QoE"])], rows);
}

export function steady() {
  const names = (/** @type {string} */ scenario) => RIVALS[scenario].map((policy) => `\`${policy}\``).join(", ");
  return `
These titles last 100 to 200 s. The constants of [the pacer](steady.md#the-pacer) were chosen on \`ripple-16\`, \`ripple-42\`,
\`demo\` and the lone proxy of 24 viewers, with seeds from 101. A QoE that is significantly lower than the rival's is in bold.

\`steady\` is set against the policy with the best QoE: on \`ripple-16\` of ${names("ripple-16")}, which lead \`tinylfu\`,
\`ripple-classic\` and \`streamcache\` there. On \`ripple-42\` it is ${names("ripple-42")}, which leads \`ripple-finder\` and \`streamcache\`; the
other planners take too long for 120 runs.

${headline()}

On \`ripple-16\`, few of FESTIVE's switches can be saved. FESTIVE starts at the bottom and climbs one rung at a time, so a
viewing of 25 segments averages at most 2.4 Mbit/s with one switch, 4.6 with two and about 6.3 with three. The rival's
bitrate therefore takes over 1.8 switches even if nobody ever falls, which is more than 60% of the rival's.

### Across cache sizes and popularity

Against \`lfu\`, with 30 runs on \`ripple-16\` ("16") and 10 on \`ripple-42\` ("42"). On the latter,
at α = 0.6, stalls bring the QoE of \`lfu\` near zero, which inflates the
percentages.

${againstLfu(ranges())}

### In other settings

Against \`lfu\`, on \`ripple-16\` unless another network is named. The first setting and the other graph have 10 runs.

${againstLfu(others())}

### What each lever does

Against \`steady\` as it is, with 30 runs on \`ripple-16\` and 10 on \`ripple-42\`.

${levers()}
`;
}
