// Our own policy on episodes and films: against general policies on the same requests, in a run, and against real programs.

import { execFileSync } from "node:child_process";

import { corpus, lab, once, riffle } from "./studies.js";
import { HEADER, compared } from "./steady.js";
import { estimate, figure, shown, signed, table } from "./tables.js";

/** @typedef {Record<string, number | null>} Missed The percentage of bytes that each policy misses. */

const SEEDS = [1, 2, 3];
const HOURS = 3600;
const ISP_RUNS = 10;
/** Those of libCacheSim's fourteen that come nearest on these requests. The first row is against all. */
const STRONGEST = "ARC,S3FIFO,LIRS,WTinyLFU";

/**
 * The requests of `edge` with other settings, replayed at multiples of its cache's size.
 * @param {string} flags @param {number[]} scales @param {{warmUp?: number, rivals?: string}} options
 * @returns {Missed[][]} For each scale, a result for each seed.
 */
function replayed(flags, scales, { warmUp = 0, rivals = STRONGEST } = {}) {
  /** @type {Missed[][]} */
  const bySeed = SEEDS.map((seed) =>
    once(`lab edge --policy lfu --seed ${seed} ${flags} --out {out}`.replace("  ", " "), (printed, out) =>
      scales.map((scale) => {
        const [log, capacity] = [`${out}/segments.csv`, String(Math.round(scale * JSON.parse(printed).results[0].nodes[0].capacity_bytes))];
        /** @type {{policy: string, origin_byte_percent: number}[]} */
        const ours = JSON.parse(riffle(["analyze", log, "--capacity", capacity, "--policy", "lru,lfu,steady,belady", "--warm-up", `${warmUp}s`, "--json"])).results;
        const words = ["scripts/lib/libcachesim_rivals.py", log, capacity, "--warm-up", String(warmUp), ...(rivals ? ["--policy", rivals] : [])];
        const theirs = JSON.parse(execFileSync(process.env.LIBCACHESIM_PYTHON ?? "python3", words, { encoding: "utf8" }));
        return { ...theirs, Belady: null, ...Object.fromEntries(ours.map((row) => [row.policy, row.origin_byte_percent])) };
      }),
    ),
  );
  return scales.map((_, place) => bySeed.map((results) => results[place]));
}

/** @param {string} name @param {Missed[]} seeds */
function row(name, seeds) {
  const mean = (/** @type {string} */ policy) => estimate(seeds.map((missed) => missed[policy] ?? Infinity)).mean;
  const rivals = Object.keys(seeds[0]).filter((policy) => !["steady", "belady"].includes(policy));
  const best = rivals.reduce((one, other) => (mean(other) < mean(one) ? other : one));
  const gains = seeds.map((missed) => 100 * (Number(missed.steady) / Number(missed[best]) - 1));
  const cell = (/** @type {string} */ policy) => mean(policy).toFixed(1);
  const range = `${signed(Math.max(...gains))} to ${signed(Math.min(...gains))}`;
  return [name, cell("lru"), `${cell(best)} (${best === best.toLowerCase() ? `\`${best}\`` : best})`, cell("steady"), cell("belady"), `**${signed(estimate(gains).mean)}**`, range];
}

function sameRequests() {
  const sizes = [0.25, 0.5, 1, 2.5, 5];
  const warm = replayed("--set run.duration=16h", sizes, { warmUp: 8 * HOURS });
  const others = [
    ["2 s segments, five rungs up to 4.5M", "--set catalogue.segment_duration=2s --set catalogue.segments=[660,1320,3000] --set catalogue.bitrates=[400k,800k,1600k,3M,4500k] --set demand.viewers=150"],
    ["6 s segments, nine rungs up to 16M", "--set catalogue.segment_duration=6s --set catalogue.segments=[220,440,1000] --set catalogue.bitrates=[300k,600k,1M,2M,3500k,5M,8M,12M,16M]"],
    ["`bola`, `festive` and `dynamic` mixed", "--abr bola+festive+dynamic"],
    ["Big Buck Bunny's sizes: titles of 10 minutes", `--set catalogue.sizes=${corpus()}/sizes/sabre/bbb.json --set catalogue.titles=2000 --set demand.viewers=80`],
    ["The FCC's traces as last miles", `--set access.trace=${corpus()}/traces/sabre-fcc`],
    ["Viewers seek every 5 minutes", "--set demand.seek_every=5m"],
    ["Half the viewers start a new episode at once", "--set demand.premiere_at=4h"],
  ];
  const rows = [
    row("`edge`", replayed("", [1], { rivals: "" })[0]),
    ...others.map(([name, flags]) => row(name, replayed(flags, [1])[0])),
    ...sizes.map((scale, place) => row(`After 8 hours of warm-up, ω = ${Number((0.02 * scale).toFixed(3))}`, warm[place])),
  ];
  return table(["Bytes missed (%)", "`lru`", "The best rival", "`steady`", "`belady`", "`steady` against the best", "Range"], rows);
}

function inRuns() {
  const unpaced = "steady cache.without=[pacing,cmsd,prefetch,audience]";
  const rows = ["edge", "isp"].flatMap((scenario) => {
    const point = lab(`${scenario} --runs ${ISP_RUNS}`);
    const names = [["`steady`, the default", unpaced], ["`steady` with its pacer", "steady"]];
    const own = (/** @type {string} */ policy) => ["qoe", "switches"].map((metric) => figure(point, policy, metric).split(" ")[0]).join(", ");
    return [
      [`\`${scenario}\``, "`lfu`", own("lfu"), ...HEADER.map(() => "")],
      ...names.map(([name, policy]) => ["", name, own(policy), ...compared(point, policy, "lfu")]),
    ];
  });
  return table(["Scenario", "Policy", "QoE and switches", ...HEADER], rows);
}

export function fullLength() {
  return `
[\`edge\` and \`isp\`](scenarios.md#built-in) have episodes and films of 22 to 100 minutes, and viewers who leave early. The
constants of \`steady\` were chosen on such catalogues with recorded last miles: on seeds from 101, and on seed 1 with the
FCC's traces.

### On the same requests

The requests of \`edge\` are replayed by [\`riffle analyze\`](analyze.md), and by libCacheSim 0.3.5. The rivals are \`lru\`,
\`lfu\` and libCacheSim's ${STRONGEST.replaceAll(",", ", ")}; in the first row all fourteen that
\`scripts/lib/libcachesim_rivals.py\` runs. Each figure is the mean of seeds 1 to ${SEEDS.length} over 8 hours, from an empty cache unless
the row says otherwise. No cache can avoid a segment's first request, so \`belady\`, which knows the future, shows how
much there is to gain.

${sameRequests()}

### With viewers who react

Against \`lfu\`, over ${ISP_RUNS} runs. The origin's link is full in \`isp\`, so what a policy saves there goes to the viewers.

${inRuns()}
`;
}

export function rivals() {
  // The scenario's rates are a fiftieth of those of isp.
  const point = lab("scripts/claims/rivals-isp.toml");
  const columns = /** @type {[string, string, number, number][]} */ ([
    ["Bytes from the origin (%)", "origin_traffic_percent", 1, 1],
    ["Bitrate (kbit/s)", "bitrate_kbps", 50, 0],
    ["Switches", "switches", 1, 1],
    ["Stalled (%)", "rebuffer_percent", 1, 2],
    ["QoE", "qoe", 50, 2],
  ]);
  const cells = (/** @type {string} */ policy) => columns.map(([, metric, scale, decimals]) => shown(estimate(point(policy).map((run) => scale * run[metric])), decimals));
  const rows = [["nginx", "nginx"], ["Varnish", "varnish"], ["Riffle, `--policy steady`", "steady"]].map(([name, policy]) => [name, ...cells(policy)]);
  return `
The installed programs stand at five routers on real sockets, [tuned and held to the same capacity](lab.md), before the same
100 viewers of episodes and films. The scenario is [\`isp\` made smaller](../scripts/claims/rivals-isp.toml), with its
bitrates scaled back here. One run, of 30 minutes after an hour of warm-up; the bytes are \`origin_traffic_percent\`.

${table(["", ...columns.map(([name]) => name)], rows)}
`;
}
