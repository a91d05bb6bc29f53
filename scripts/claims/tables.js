// Means, paired differences and verdicts, as Markdown.

/**
 * @typedef {import("./studies.js").Point} Point
 * @typedef {{mean: number, half: number}} Estimate
 */

/** Each metric's title and decimals. @type {Record<string, [string, number]>} */
const METRICS = {
  bitrate_kbps: ["Bitrate (kbit/s)", 0],
  switches: ["Switches", 2],
  down_switches: ["Switches down", 2],
  rebuffer_percent: ["Stalled (%)", 2],
  throughput_kbps: ["Throughput (kbit/s)", 0],
  access_ns_per_bit: ["Access time (ns/bit)", 0],
  smooth_percent: ["Played smoothly (%)", 1],
  wasted_byte_percent: ["Bytes wasted (%)", 2],
  spectrum: ["Spectrum", 1],
  rebuffer_s: ["Stalled (s)", 2],
  qoe: ["QoE", 3],
  origin_byte_percent: ["Bytes from the origin (%)", 1],
  origin_kbps: ["Origin load (kbit/s)", 0],
  held_gb: ["Held (GB)", 2],
  hit_percent: ["Hits (%)", 1],
};

/** @param {number[]} values @returns {Estimate} */
export function estimate(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  const freedom = values.length - 1;
  const variance = values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / freedom;
  // Student's t by Fisher's expansion, which is right to three digits from 8 degrees of freedom.
  const t = 1.959964 + 2.372272 / freedom + 2.822499 / freedom ** 2 + 2.55585 / freedom ** 3;
  return { mean, half: t * Math.sqrt(variance / values.length) };
}

/** @param {Estimate} estimate @param {number} decimals */
export function shown({ mean, half }, decimals) {
  return mean.toFixed(decimals) + (Number.isFinite(half) ? ` ±${half.toFixed(decimals)}` : "");
}

/** @param {number} percent */
export function signed(percent) {
  return `${percent < 0 ? "−" : "+"}${Math.abs(percent).toFixed(1)}%`;
}

/** @param {(string | number)[]} header @param {(string | number)[][]} rows */
export function table(header, rows) {
  const line = (/** @type {(string | number)[]} */ cells) => `| ${cells.join(" | ")} |`;
  return [line(header), `|${"---|".repeat(header.length)}`, ...rows.map(line)].join("\n");
}

/** @param {Point} point @param {string} policy @param {string} metric */
export function figure(point, policy, metric) {
  return shown(estimate(point(policy).map((run) => run[metric])), METRICS[metric][1]);
}

/**
 * A table for each metric, with a row for each policy and a column for each point.
 * @param {[string, Point][]} points @param {string[]} policies @param {string[]} metrics
 */
export function sweep(points, policies, metrics) {
  const rows = (/** @type {string} */ metric) =>
    policies.map((policy) => [`\`${policy}\``, ...points.map(([, point]) => figure(point, policy, metric))]);
  return metrics.map((metric) => table([METRICS[metric][0], ...points.map(([name]) => name)], rows(metric))).join("\n\n");
}

/**
 * Each policy's figures on sockets, beside those of the same seed in `sim`.
 * @param {Point} sockets @param {Point} sim @param {string[]} policies @param {string[]} metrics
 */
export function confirmation(sockets, sim, policies, metrics) {
  const both = (/** @type {string} */ policy, /** @type {string} */ metric) =>
    `${figure(sockets, policy, metric)} (${figure((own) => sim(own).slice(0, sockets(own).length), policy, metric)})`;
  const rows = policies.map((policy) => [`\`${policy}\``, ...metrics.map((metric) => both(policy, metric))]);
  return table(["Sockets (`sim`)", ...metrics.map((metric) => METRICS[metric][0])], rows);
}

/**
 * What a paper says of a difference: a percentage, only its sign, or that it is no further from zero than `within`.
 * @typedef {number | "higher" | "lower" | {within: number}} Said
 * @typedef {[setting: string, point: Point, metric: string, policy: string, against: string, said: Said]} Claim
 * @param {Estimate} difference @param {Said} said
 */
export function verdict({ mean, half }, said) {
  if (typeof said === "object") return Math.abs(mean) - half <= 2 * Math.abs(said.within) ? "holds" : "**does not hold**";
  const size = typeof said === "number" ? Math.abs(said) : 0;
  const towards = said === "higher" || (typeof said === "number" && said > 0) ? mean : -mean;
  if (Math.abs(mean) <= half) return "not shown";
  if (towards < 0) return "**does not hold**";
  return towards + half >= size / 2 ? "holds" : "smaller";
}

/** @param {Said} said */
export function quoted(said) {
  return typeof said === "string" ? said : typeof said === "number" ? signed(said) : `close, ${signed(said.within)}`;
}

/**
 * Seed by seed, as a percentage of the mean of the policy that it is against.
 * @param {Point} point @param {string} policy @param {string} against @param {string} metric
 */
export function difference(point, policy, against, metric) {
  const [own, other] = [policy, against].map((name) => point(name).map((run) => run[metric]));
  const base = Math.abs(estimate(other).mean);
  const { mean, half } = estimate(own.map((value, run) => (100 * (value - other[run])) / base));
  return { mean, half, text: `${signed(mean)} ±${half.toFixed(1)}` };
}

/** @param {Claim[]} claims */
export function judged(claims) {
  const row = (/** @type {Claim} */ [setting, point, metric, policy, against, said]) => {
    const ours = difference(point, policy, against, metric);
    const what = METRICS[metric][0].replace(/ \(.*/, "");
    return [setting, `${what} of \`${policy}\` against \`${against}\``, quoted(said), ours.text, verdict(ours, said)];
  };
  return table(["Setting", "Difference", "Paper", "Ours", "Verdict"], claims.map(row));
}
