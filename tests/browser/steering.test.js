// Unmodified dash.js follows a controller from one cache to another.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import { start } from "../support/riffle.js";
import { inProject, launch, openPlayerPage, players } from "./chromium.js";

process.env.RIFFLE_SECRET = "what the caches share";

/** @param {string[]} urls */
const configuration = (urls) => `interval = "200ms"
steering_ttl = "1s"
group = [{ name = "all" }]
cache = [${urls.map((url, place) => `{ name = "c${place + 1}", url = "${url}" }`)}]
link = [{ between = "c1 all", rate = "1G" }, { between = "c2 all", rate = "1G" }]
`;

/** A short buffer keeps the requests coming. */
const settings = { streaming: { buffer: { bufferTimeDefault: 2, bufferTimeAtTopQuality: 2 }, cmsd: { enabled: true } } };

test("dash.js moves to another cache when the first is drained", { timeout: 90_000 }, async (context) => {
  const reserved = createServer((_, response) => response.end()).listen(0, "127.0.0.1");
  await once(reserved, "listening");
  const address = `127.0.0.1:${reserved.address().port}`;
  const origin = await start("origin", "--dir", inProject("media-fixtures"));
  const flags = ["--upstream", origin.url, "--controller", `http://${address}`, "--steer", "--admin", "127.0.0.1:0"];
  const caches = await Promise.all(["c1", "c2"].map((name) => start("proxy", "--name", name, ...flags)));
  const folder = mkdtempSync(join(tmpdir(), "riffle-"));
  writeFileSync(join(folder, "controller.toml"), configuration(caches.map((cache) => cache.url)));
  reserved.closeAllConnections();
  await once(reserved.close(), "close");
  const controller = await start("controller", "--listen", address, "--config", join(folder, "controller.toml"));
  const browser = await launch();
  context.after(async () => {
    await browser.close();
    [controller, ...caches, origin].forEach((server) => server.stop());
    rmSync(folder, { recursive: true });
  });
  for (const { admin } of caches) {
    while (!(await (await fetch(`${admin}/status.json`)).json()).controller.up) await setTimeout(20);
  }

  const { script, attach } = players["dash.js"];
  const { page, errors } = await openPlayerPage(browser, script);
  const servers = [];
  page.on("response", (response) => servers.push(response.headers()["cmsd-dynamic"]?.match(/^"(\w+)";etp=\d+;mb=\d+;rtt=\d+$/)?.[1]));
  await page.evaluate(attach, { url: `${caches[0].url}/template/manifest.mpd`, settings });
  await page.waitForFunction(() => document.querySelector("video").currentTime > 0.5);
  assert.deepEqual([...new Set(servers.filter(Boolean))], ["c1"]);

  const headers = { authorization: `Bearer ${process.env.RIFFLE_SECRET}` };
  const drained = await fetch(`${controller.url}/v1/caches/c1`, { method: "POST", headers, body: '{"drained": true}' });
  assert.equal(drained.status, 204);
  await page.waitForFunction(() => document.querySelector("video").ended);
  assert.match(servers.filter(Boolean).join(" "), /^(c1 )+c2( c2)+$/);
  assert.deepEqual(errors, []);
});
