// Unmodified dash.js and Shaka Player play the fixtures through two proxies.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";

import { start } from "../support/riffle.js";
import { inProject, launch, openPlayerPage, players } from "./chromium.js";

/** Both players send CMCD, which differs with every request. */
const settings = { "dash.js": { streaming: { cmcd: { enabled: true } } }, Shaka: { cmcd: { enabled: true } } };

const streams = [
  { form: "template", flags: [] },
  { form: "timeline", flags: [] },
  { form: "single-file", flags: [] },
  { form: "timeline", flags: ["--live"] },
  { form: "template", flags: ["--live", "--low-latency"] },
];

/** Runs in the page. A live stream has to get past the seam of the 12 s loop. */
function hasPlayedEnough() {
  const video = document.querySelector("video");
  const frames = video.getVideoPlaybackQuality().totalVideoFrames;
  return frames > 15 * 24 || (frames > 0 && video.ended);
}

/** @type {import("playwright-core").Browser} */
let browser;

before(async () => {
  browser = await launch();
});

after(() => browser.close());

describe("stock players", { concurrency: 2 }, () => {
  for (const { form, flags } of streams) {
    for (const [name, { script, attach }] of Object.entries(players)) {
      test(`${name} plays ${form} ${flags.join(" ")}`, async (context) => {
        const origin = await start("origin", "--dir", inProject("media-fixtures"), ...flags);
        const core = await start("proxy", "--upstream", origin.url, "--name", "core");
        const edge = await start("proxy", "--upstream", core.url, "--name", "edge", "--admin", "127.0.0.1:0");
        const { page, errors } = await openPlayerPage(browser, script);
        context.after(async () => {
          await page.close();
          [edge, core, origin].forEach((server) => server.stop());
        });
        const routes = new Set();
        page.on("response", (response) => routes.add(response.headers().via));

        await page.evaluate(attach, { url: `${edge.url}/${form}/manifest.mpd`, settings: settings[name] });
        await page.waitForFunction(hasPlayedEnough, null, { timeout: 60_000, polling: 250 }).catch(() => {
          assert.fail(`it did not play: ${errors}`);
        });

        const decoded = await page.locator("video").evaluate((video) => ({
          frames: video.getVideoPlaybackQuality().totalVideoFrames,
          audio: video.webkitAudioDecodedByteCount,
        }));
        assert.ok(decoded.frames >= 11 * 24 && decoded.audio > 0, JSON.stringify(decoded));
        // At a live edge a request may come a moment early; the player then asks again.
        assert.deepEqual(errors.filter((error) => !(flags.length > 0 && error.includes("404"))), []);
        assert.deepEqual([...routes].filter(Boolean), ["1.1 core, 1.1 edge"]);
        const { classes } = await (await fetch(`${edge.admin}/status.json`)).json();
        const held = Object.fromEntries(classes.map((one) => [one.class, one.objects]));
        assert.ok(held.manifest === 1 && held.other <= 1 && held["0-250k"] >= 12, JSON.stringify(held));
      });
    }
  }
});
