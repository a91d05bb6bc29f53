// Redraws the status page each second. Everything from the server is set as text, never as markup.

/**
 * @typedef {{class: string, objects: number, bytes: number, planned_bytes: number | null,
 *            requests: Record<string, number>}} Holding
 * @typedef {{rounds: number, planners_above: number[], segments: number, solver: string | null}} Plan
 * @typedef {{name: string, policy: string, capacity_bytes: number, stored_bytes: number, titles: number,
 *            sent_bytes: number, received_bytes: number, connections: number, plan: Plan | null, classes: Holding[],
 *            upstreams: {url: string, up: boolean}[]}} Status
 */

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} [text] @param {string} [className] */
const element = (tag, text = "", className = "") =>
  Object.assign(document.createElement(tag), { textContent: text, className });

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {Holding} holding @param {number} largest */
function row(holding, largest) {
  const { hit, stale, revalidated } = holding.requests;
  const requests = Object.values(holding.requests).reduce((sum, count) => sum + count, 0);
  const share = requests ? `${Math.round((100 * (hit + stale + revalidated)) / requests)}%` : "–";
  const bar = element("td", "", "bar");
  bar.appendChild(element("div")).style.width = `${(100 * holding.bytes) / largest}%`;
  const planned = holding.planned_bytes === null ? [] : [size(holding.planned_bytes)];
  if (holding.planned_bytes !== null) {
    bar.appendChild(element("div", "", "planned")).style.width = `${(100 * holding.planned_bytes) / largest}%`;
  }
  const figures = [size(holding.bytes), ...planned, holding.objects.toLocaleString(), requests.toLocaleString(), share];
  const line = element("tr");
  line.append(element("td", holding.class), bar, ...figures.map((figure) => element("td", figure)));
  return line;
}

/** @param {Status} status */
function draw(status) {
  document.title = byId("name").textContent = status.name;
  const upstreamShare = status.sent_bytes ? ` (${Math.round((100 * status.received_bytes) / status.sent_bytes)}%)` : "";
  byId("summary").replaceChildren(
    `${size(status.stored_bytes)} of ${size(status.capacity_bytes)} held · policy: ${status.policy} · ` +
      `titles: ${status.titles} · connections: ${status.connections} · ` +
      `sent: ${size(status.sent_bytes)} · from upstream: ${size(status.received_bytes)}${upstreamShare}`,
  );
  byId("plan").hidden = byId("planned").hidden = !status.plan;
  if (status.plan) {
    const { rounds, planners_above: above, segments, solver } = status.plan;
    const facts = [`Round ${rounds}`, `segments planned: ${segments}`, `planners above: ${above.join(", ")}`];
    byId("plan").textContent = [...facts, ...(solver ? [`solver: ${solver}`] : [])].join(" · ");
  }
  const largest = Math.max(1, ...status.classes.flatMap((holding) => [holding.bytes, holding.planned_bytes ?? 0]));
  byId("classes").replaceChildren(...status.classes.map((holding) => row(holding, largest)));
  byId("upstreams").replaceChildren(
    ...status.upstreams.map(({ url, up }) => element("li", up ? url : `${url} is failing`, up ? "" : "trouble")),
  );
}

async function refresh() {
  try {
    // Built from the origin, because fetch refuses a URL that carries the page's credentials.
    const response = await fetch(new URL("status.json", location.origin + location.pathname));
    draw(await response.json());
  } catch {
    byId("summary").replaceChildren(element("span", "The proxy is not answering; these figures are old.", "trouble"));
  }
  setTimeout(refresh, 1000);
}

await refresh();

export {};
