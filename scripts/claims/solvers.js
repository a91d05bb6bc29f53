// The embedded planner against HiGHS, and at a size that the papers could not solve.

import { plan } from "./studies.js";
import { signed, table } from "./tables.js";

const POLICIES = ["ripple-classic", "dascache", "dacplace"];

export function solvers() {
  const row = (/** @type {string} */ scenario, /** @type {string} */ policy, /** @type {string} */ solver) => {
    const roots = plan(`${scenario} --policy ${policy} --set plan.solver=${solver}`);
    const [first] = roots;
    const seconds = roots.reduce((sum, root) => sum + root.seconds, 0);
    const gap = signed(100 * (first.bound / first.objective - 1));
    return [`\`${scenario}\``, `\`${policy}\``, first.solver, first.candidates, first.objective.toFixed(3), gap, seconds.toFixed(1)];
  };
  const rows = [
    ...POLICIES.flatMap((policy) => ["embedded", "highs"].map((solver) => row("ripple-16", policy, solver))),
    ...POLICIES.map((policy) => row("ripple-42", policy, "embedded")),
  ];
  return `
By \`riffle plan\`, with 20 s for each model that HiGHS solves. The objective is a reward for \`ripple-classic\`, and a
delay for the others.

${table(["Scenario", "Policy", "Solver", "Segments", "Objective", "Its bound", "CPU (s)"], rows)}
`;
}
