// The status page and the report, as a browser shows them.

import assert from "node:assert/strict";
import { mkdirSync, mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";

import { run, start } from "../support/riffle.js";
import { launch } from "./chromium.js";

test("the status page follows a run, and the run's report opens offline", async (context) => {
  const origin = await start("origin", "--synthetic", "--segments", "6", "--segment-duration", "250ms");
  const edge = await start("proxy", "--upstream", origin.url, "--name", "edge", "--admin", "127.0.0.1:0");
  const [browser, out] = [await launch(), mkdtempSync(join(tmpdir(), "report-"))];
  context.after(async () => {
    await browser.close();
    [edge, origin].forEach((server) => server.stop());
    rmSync(out, { recursive: true });
  });
  const [page, errors] = [await browser.newPage(), []];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security") && errors.push(message.text()));

  await page.goto(edge.admin);
  await page.getByText("0 B of 1 GiB held").waitFor();
  const swarm = ["--players", "10", "--abr", "fixed:level=1", "--rate", "2M", "--out", out];
  await run("play", `${edge.url}/title-1/manifest.mpd`, ...swarm);
  await page.getByRole("row", { name: /^2M-4M .*KiB 6 60 / }).waitFor();

  await page.context().setOffline(true);
  await page.goto(pathToFileURL(join(out, "report.html")).href);
  assert.equal(await page.locator("body > :first-child h1").textContent(), "10 of 10 viewings stalled; none failed.");
  assert.equal(await page.locator("[src], [href], script").count(), 0);
  for (const chart of ["QoE", "Start-up (s)", "Bitrate fetched (kbit/s)", "Buffer (s)"]) {
    const line = await page.getByRole("img", { name: chart }).first().locator("polyline").boundingBox();
    assert.ok(Math.max(line.width, line.height) > 50, chart);
  }
  assert.ok((await page.locator("svg .stall").count()) > 0);
  assert.deepEqual(errors, []);
});

test("a report of 10,000 players stays small and draws", async (context) => {
  const [browser, dir] = [await launch(), mkdtempSync(join(tmpdir(), "report-"))];
  context.after(async () => {
    await browser.close();
    rmSync(dir, { recursive: true });
  });
  const [traces, sizes, out] = ["traces", "sizes.csv", "out"].map((name) => join(dir, name));
  mkdirSync(traces);
  for (let player = 0; player < 10_000; player++) {
    writeFileSync(join(traces, `${player}`), `0 ${0.5 + player / 2000}\n`);
  }
  writeFileSync(sizes, `duration_s,1M,2M\n${"0.2,25000,50000\n".repeat(4)}`);
  await run("replay", "--sizes", sizes, "--trace", traces, "--abr", "festive", "--out", out);

  const page = await browser.newPage();
  await page.goto(pathToFileURL(join(out, "report.html")).href);
  assert.match(await page.locator("h1").textContent(), /^\d+ of 10000 viewings stalled/);
  assert.ok((await page.getByRole("img", { name: "Start-up (s)" }).locator("polyline").boundingBox()).width > 100);
  assert.ok(statSync(join(out, "report.html")).size < 300_000);
});

test("the lab's report draws a sweep, and outside text stays text", async (context) => {
  const [browser, out] = [await launch(), mkdtempSync(join(tmpdir(), "report-"))];
  context.after(async () => {
    await browser.close();
    rmSync(out, { recursive: true });
  });
  const scenario = join(out, "<img src=x>.toml");
  writeFileSync(scenario, `# </pre><script>alert(1)</script>\n${await run("lab", "demo", "--print")}`);
  await run("lab", scenario, "--engine", "sim", "--policy", "lru,partition", "--runs", "3", "--set", "demand.zipf=0.8,1.2", "--out", out);

  const page = await browser.newPage();
  await page.context().setOffline(true);
  await page.goto(pathToFileURL(join(out, "report.html")).href);
  assert.match(await page.locator("h1").textContent(), /has the best QoE in \d of 2 comparisons/);
  assert.equal(await page.locator("[src], [href], script").count(), 0);
  const curves = page.getByRole("img", { name: "QoE" }).first();
  assert.ok((await curves.boundingBox()).height > 150);
  assert.equal(await curves.locator("circle").count(), 4);
  const held = await page.getByRole("img", { name: "partition" }).first().locator("rect title").allTextContents();
  assert.deepEqual(
    held.filter((tip) => tip.includes(" of ")).map((tip) => tip.replace(/: .* of/, "")),
    ["core 300kbit/s", "core 750kbit/s", "edge 1.5Mbit/s", "edge 3Mbit/s"],
  );

  await page.goto(pathToFileURL(join(out, "plots", "switches-demand.zipf-0.8-lru.svg")).href);
  assert.equal(await page.locator("parsererror").count(), 0);
  assert.ok((await page.locator("rect").count()) > 12);
});
