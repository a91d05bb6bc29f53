// Unmodified dash.js and Shaka Player keep to the ceiling that `steady` names in CMSD, and climb when it is lifted.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { after, before, describe, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";

import { start } from "../support/riffle.js";
import { eventually, temporaryFolder } from "../support/system.js";
import { launch, openPlayerPage, players } from "./chromium.js";

/**
 * The link carries 4 Mbit/s, which is 200 kbit/s by the proxy's fast clock. So the ceiling is the middle rung, even if
 * a busy machine makes every fetch ten times as long. A player sees ten times the top rung, and only `mb` holds it.
 */
const LINK_RATE = 4_000_000;
const SPEED = 20;
const RUNGS = [10_000, 20_000, 400_000];
const [LOW, MIDDLE, TOP] = RUNGS.keys();
/** It is no whole number of kbit/s, so an `mb` that is rounded down rules out the rung that it names. */
const AUDIO = 8_500;
/** Of 1 s each. A ceiling rises only while 40 s of the title are left. */
const SEGMENTS = 120;
/** A `free` box, which makes a video segment big enough to be timed, and costs nothing to decode. */
const PADDING = Buffer.alloc(50_000);
PADDING.writeUInt32BE(PADDING.length);
PADDING.write("free", 4);

/**
 * Both start at the lowest rung, as a viewer who is above the ceiling is left there. A short buffer keeps the requests
 * coming, and the rules that would step down on a busy machine are off.
 */
const off = { active: false };
const settings = {
  "dash.js": {
    streaming: {
      cmsd: { enabled: true, abr: { applyMb: true } },
      buffer: { bufferTimeDefault: 4, bufferTimeAtTopQuality: 4 },
      abr: {
        initialBitrate: { video: RUNGS[LOW] / 1000 },
        rules: { insufficientBufferRule: off, droppedFramesRule: off, abandonRequestsRule: off },
      },
    },
  },
  Shaka: {
    cmsd: { enabled: true, applyMaximumSuggestedBitrate: true },
    streaming: { bufferingGoal: 4 },
    abr: { defaultBandwidthEstimate: RUNGS[LOW], useNetworkInformation: false, switchInterval: 1, droppedFrames: false },
  },
};

const folder = temporaryFolder();

async function makeTitle() {
  const source = `-f lavfi -i color=size=64x36:rate=5[out0];sine=sample_rate=8000[out1] -t ${SEGMENTS}`;
  const video = RUNGS.map((rate, rung) => `-map 0:v -b:v:${rung} ${rate} -s:v:${rung} ${64 << rung}x${36 << rung}`).join(" ");
  const codecs = `-c:v libx264 -preset ultrafast -threads 1 -g 5 -map 0:a -c:a aac -b:a ${AUDIO}`;
  const dash = "-f dash -seg_duration 1 -use_timeline 0 -media_seg_name $RepresentationID$-$Number$.m4s";
  const words = `-nostdin -loglevel error ${source} ${video} ${codecs} ${dash}`.split(" ");
  await promisify(execFile)("ffmpeg", [...words, "-adaptation_sets", "id=0,streams=v id=1,streams=a", join(folder, "manifest.mpd")]);
}

/** The rung of a video segment's URL, and `undefined` for any other. */
function rungOf(url) {
  const stream = Number(url.match(/\/(\d)-\d+\.m4s$/)?.[1]);
  return stream < RUNGS.length ? stream : undefined;
}

/** Serves the title, each response after the time that it would take on the link. */
async function startSlowOrigin() {
  const server = createServer(async ({ url }, response) => {
    const file = await readFile(join(folder, basename(url))).catch(() => undefined);
    response.setHeader("access-control-allow-origin", "*").setHeader("cache-control", "max-age=3600");
    if (!file) return response.writeHead(404).end();
    const body = rungOf(url) === undefined ? file : Buffer.concat([file, PADDING]);
    await setTimeout((8000 * body.length) / LINK_RATE);
    response.setHeader("content-type", url.endsWith(".mpd") ? "application/dash+xml" : "video/mp4").end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, stop: () => server.close().closeAllConnections() };
}

const headerFor = (rung) => `"edge";mb=${Math.ceil((RUNGS[rung] + AUDIO) / 1000)}`;

/** @type {import("playwright-core").Browser} */
let browser;

before(async () => {
  await Promise.all([makeTitle(), writeFile(join(folder, "proxy.toml"), `[plan]\nspeed = ${SPEED}\n`)]);
  browser = await launch();
});

after(() => browser?.close());

describe("steady's mb", { concurrency: 2 }, () => {
  for (const [name, { script, attach }] of Object.entries(players)) {
    test(name, { timeout: 120_000 }, async (context) => {
      const origin = await startSlowOrigin();
      context.after(origin.stop);
      const policy = ["--policy", "steady", "--without", "pacing,growth,prefetch", "--config", join(folder, "proxy.toml")];
      const edge = await start("proxy", "--upstream", origin.url, "--name", "edge", ...policy);
      context.after(edge.stop);
      const { page, errors } = await openPlayerPage(browser, script);
      context.after(() => page.close());
      const download = async (file) => (await fetch(`${edge.url}/${file}`, { headers: { "user-agent": "curl/8" } })).arrayBuffer();
      const [rungs, headers] = [[], []];
      page.on("response", (response) => {
        if (rungOf(response.url()) === undefined) return;
        rungs.push(rungOf(response.url()));
        headers.push(response.headers()["cmsd-dynamic"]);
      });
      const count = (rung) => rungs.filter((one) => one === rung).length;
      const story = () => `rungs ${rungs.join("")}, with ${[...new Set(headers)].map(String).join(" then ")}; ${errors}`;

      // There is no ceiling until the proxy has timed the link.
      for (const file of ["manifest.mpd", `${LOW}-${SEGMENTS - 1}.m4s`, `${LOW}-${SEGMENTS}.m4s`]) await download(file);
      await page.evaluate(attach, { url: `${edge.url}/manifest.mpd`, settings: settings[name] });

      await context.test("plays the rung that mb names", async () => {
        await eventually(() => count(MIDDLE) >= 8 || rungs.length >= 20, story);
        assert.match(rungs.join(""), new RegExp(`^${LOW}*${MIDDLE}{8,}$`), story());
        assert.deepEqual([...new Set(headers)], [headerFor(MIDDLE)]);
      });

      await context.test("climbs when the ceiling is lifted", async () => {
        // A rung that the cache holds can be sustained on any link.
        await Promise.all(Array.from({ length: SEGMENTS }, (_, index) => download(`${TOP}-${index + 1}.m4s`)));
        const showsTop = () => page.evaluate((width) => document.querySelector("video").videoWidth === width, 64 << TOP);
        await eventually(async () => count(TOP) >= 3 && (await showsTop()), story);
        assert.match(rungs.join(""), new RegExp(`^${LOW}*${MIDDLE}+${TOP}+$`), story());
        assert.deepEqual([...new Set(headers)], [headerFor(MIDDLE), headerFor(TOP)]);
        assert.ok(headers.indexOf(headerFor(TOP)) < rungs.indexOf(TOP), "it climbed before it was let");
        assert.deepEqual(errors, []);
      });
    });
  }
});
