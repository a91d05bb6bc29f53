// Puts docs/results.md together from its sections.

import { existsSync, readFileSync, writeFileSync } from "node:fs";

import { dacplace, dacplaceOnSockets, streamcache } from "./delay.js";
import { predictive, transcoding } from "./dissertation.js";
import { fullLength, rivals } from "./full-length.js";
import { layered, layeredOnSockets } from "./layered.js";
import { dashJs, live } from "./real-time.js";
import { ripplecache, ripplecacheOnSockets } from "./ripplecache.js";
import { sabr, sabrOnSockets } from "./sabr.js";
import { solvers } from "./solvers.js";
import { steady } from "./steady.js";
import { keepFinishedStudies } from "./studies.js";

const PAGE = "docs/results.md";
const OPENING = `# Results: our policy, and the papers' claims

\`scripts/reproduce\` writes this page. Figures are from [\`sim\`](lab.md) unless they say otherwise, over 30 runs with
seeds 1 to 30. ± is the 95% confidence interval. A difference is taken seed by seed, as a percentage of the mean of the
policy that it is against. The papers give neither their graphs nor their delays, so a claim is tested on
[our reading of its setting](scenarios.md#built-in). ω is \`cache.omega\`, the caches' room as a share of the catalogue;
α and z are \`demand.zipf\`; ε is \`cache.epsilon\`. The sections on \`steady\` need [\`RIFFLE_CORPUS\`](architecture.md#tests).

| Verdict | Meaning |
|---|---|
| holds | The interval excludes zero on the paper's side, and reaches at least half of the paper's figure. A claim that two policies are close holds if the interval reaches twice the paper's gap, or nearer. |
| smaller | The interval excludes zero on the paper's side, but stays under half of its figure. |
| not shown | The interval includes zero. |
| **does not hold** | The interval excludes zero on the other side, or the gap is wider. |
`;

/** Each section's name, its heading, and what measures and writes it. @type {[string, string, () => string | Promise<string>][]} */
const SECTIONS = [
  ["rivals", "Riffle against nginx and Varnish", rivals],
  ["steady-long", "`steady` on episodes and films", fullLength],
  ["steady", "`steady` on short titles", steady],
  ["steady-browser", "`steady` before dash.js", dashJs],
  ["steady-live", "`steady` before a live stream", live],
  ["ripplecache", "RippleCache", ripplecache],
  ["ripplecache-sockets", "RippleCache on sockets", ripplecacheOnSockets],
  ["streamcache", "StreamCache", streamcache],
  ["dacplace", "DaCPlace", dacplace],
  ["dacplace-sockets", "DaCPlace on sockets", dacplaceOnSockets],
  ["predictive", "PredictiveRipple", predictive],
  ["transcoding", "Transcoding at the edge", transcoding],
  ["solvers", "The solvers", solvers],
  ["layered", "Layered caching", layered],
  ["layered-sockets", "Layered caching on sockets", layeredOnSockets],
  ["sabr", "SABR", sabr],
  ["sabr-sockets", "SABR on sockets", sabrOnSockets],
];

const wanted = process.argv.slice(2).filter((word) => word !== "--resume");
const unknown = wanted.find((name) => SECTIONS.every(([known]) => known !== name));
if (unknown) {
  console.error(`unknown section ${unknown}; choose from ${SECTIONS.map(([name]) => name).join(", ")}`);
  process.exit(2);
}
keepFinishedStudies(process.argv.includes("--resume"));
for (const [, heading, write] of SECTIONS.filter(([name]) => wanted.length === 0 || wanted.includes(name))) {
  const fresh = `${heading}\n\n${(await write()).trim()}\n`;
  const parts = existsSync(PAGE) ? readFileSync(PAGE, "utf8").split("\n## ") : [];
  const texts = SECTIONS.map(([, own]) => (own === heading ? fresh : parts.find((part) => part.startsWith(`${own}\n`))));
  writeFileSync(PAGE, [OPENING, ...texts.filter(Boolean)].join("\n## "));
}
