// Unmodified dash.js and Shaka Player watch ffmpeg, behind nginx and two proxies, while it restarts under the same names.

import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, readFileSync, readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { after, before, test } from "node:test";

import { startNginx } from "../support/nginx.js";
import { start } from "../support/riffle.js";
import { eventually, spawnChild, temporaryFolder } from "../support/system.js";
import { launch, openPlayerPage, players } from "./chromium.js";

/** No file of the one is the same as the other's. */
const first = { colour: "red", size: "64x36", tone: "frequency=440:sample_rate=44100" };
const second = { colour: "blue", size: "128x72", tone: "frequency=880:sample_rate=48000" };

/** Even with `-streaming 1` ffmpeg renames a finished file into place, unless it writes through another protocol. */
const outputs = { "renames its files into place": "file:", "writes its files in place": "tee:" };

/**
 * ffmpeg suggests a delay of one segment, at which a player stalls now and then even without a proxy. Shaka asks for the
 * time only if it is not to take it from the timeline.
 */
const settings = {
  "dash.js": { streaming: { delay: { liveDelay: 3 } } },
  Shaka: { manifest: { defaultPresentationDelay: 3, dash: { ignoreSuggestedPresentationDelay: true, autoCorrectDrift: false } } },
};

/** Starts a broadcast of 1 s segments. What it returns ends it as a crash would, with no last manifest. */
function broadcast({ colour, size, tone }, manifest, clock) {
  const source = `-re -f lavfi -i color=${colour}:size=${size}:rate=10[out0];sine=${tone}[out1]`;
  const codecs = "-c:v libx264 -preset ultrafast -tune zerolatency -threads 1 -g 10 -b:v 20k -c:a aac -b:a 24k";
  const dash = `-f dash -seg_duration 1 -streaming 1 -utc_timing_url ${clock}`;
  const ffmpeg = spawnChild("ffmpeg", [...`-nostdin -loglevel error ${source} ${codecs} ${dash}`.split(" "), manifest], "inherit");
  const closed = once(ffmpeg, "close");
  return () => (ffmpeg.kill("SIGKILL"), closed);
}

/**
 * Runs in the page, and keeps in `window.shown` the picture and the seconds that it has played for.
 *
 * Neither player follows a restart, even straight from nginx. Each stalls without an error, dash.js sometimes after one
 * new segment. So the page does what an application does, and loads the source again after a stall.
 */
function watch(url) {
  const video = document.querySelector("video");
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const shown = (window.shown = { picture: "", seconds: 0, loads: 1 });
  let [position, movedAt] = [0, performance.now()];
  setInterval(() => {
    const step = video.currentTime - position;
    position = video.currentTime;
    if (step > 0 && !video.seeking && video.readyState >= video.HAVE_CURRENT_DATA) {
      canvas.drawImage(video, 0, 0, 1, 1);
      const [red, , blue] = canvas.getImageData(0, 0, 1, 1).data;
      const colour = red - blue > 200 ? "red" : blue - red > 200 ? "blue" : "neither";
      const picture = `${colour} ${video.videoWidth}x${video.videoHeight}`;
      // A jump over a gap is not playing.
      Object.assign(shown, { picture, seconds: picture === shown.picture ? shown.seconds + Math.min(step, 0.25) : 0 });
      movedAt = performance.now();
    } else if (performance.now() - movedAt > 1000 * (shown.loads + 1)) {
      // Each load gets longer than the last, so that one is enough on a busy machine too.
      Object.assign(shown, { seconds: 0, loads: shown.loads + 1 });
      movedAt = performance.now();
      if (window.dashjs) window.player.attachSource(url);
      else window.player.load(url);
    }
  }, 100);
}

/** Starts a player on a page. `exchanges` has its requests and the responses' arrivals, in order. */
async function openViewer(name, url) {
  const { page, errors } = await openPlayerPage(browser, players[name].script);
  const exchanges = [];
  const bodies = new Map();
  page.on("request", (request) => request.url().startsWith("http") && exchanges.push({ request }));
  page.on("response", (response) => {
    exchanges.push({ request: response.request(), isAnswer: true });
    // A load aborts the requests of the one before.
    if (response.ok()) bodies.set(response.request(), response.body().catch(() => undefined));
  });
  await page.evaluate(watch, url);
  // A manifest that is written in place is empty for a moment. The stall that follows brings another load.
  await page.evaluate(players[name].attach, { url, settings: settings[name] }).catch((error) => errors.push(error.message));

  const shown = () => page.evaluate(() => window.shown);
  const plays = ({ colour, size }, least) =>
    eventually(
      () => shown().then(({ picture, seconds }) => picture === `${colour} ${size}` && seconds >= least),
      async () => `${name} did not play ${colour} ${size}, but ${JSON.stringify(await shown())}: ${errors.slice(-3)}`,
    );
  return { name, page, exchanges, bodies, plays };
}

const download = async (url) => Buffer.from(await (await fetch(url)).arrayBuffer());
const fileOf = (message) => basename(new URL(message.url()).pathname);
const startOf = (manifest) => manifest?.toString().match(/availabilityStartTime="(.*?)"/)?.[1];
const videoSegment = (number) => `chunk-stream0-${String(number).padStart(5, "0")}.m4s`;

/** The segments that a viewer asked for once it had a manifest that starts at another time than `oldStart`. */
async function segmentsSince({ exchanges, bodies }, oldStart) {
  const segments = [];
  let hasNewManifest = false;
  for (const { request, isAnswer } of [...exchanges]) {
    const [file, body] = [fileOf(request), await bodies.get(request)];
    if (isAnswer && file === "manifest.mpd") hasNewManifest ||= (startOf(body) ?? oldStart) !== oldStart;
    if (!isAnswer && hasNewManifest && file.endsWith(".m4s") && body) segments.push({ request, file, body });
  }
  return segments;
}

/** @type {import("playwright-core").Browser} */
let browser;

before(async () => {
  browser = await launch();
});

after(() => browser.close());

for (const [habit, protocol] of Object.entries(outputs)) {
  test(`a restart of an ffmpeg that ${habit}`, { timeout: 150_000 }, async (context) => {
    const folder = temporaryFolder();
    const origin = await startNginx(folder);
    const core = await start("proxy", "--upstream", origin.url, "--name", "core");
    const edge = await start("proxy", "--upstream", core.url, "--name", "edge");
    const goLive = (programme) => broadcast(programme, protocol + join(folder, "manifest.mpd"), `${origin.url}/time`);
    const [has, read] = [(file) => existsSync(join(folder, file)), (file) => readFileSync(join(folder, file))];
    const segments = () => readdirSync(folder).filter((file) => file.endsWith(".m4s"));
    const reaches = (number) => eventually(() => has(videoSegment(number)), () => `ffmpeg wrote no segment ${number}`);
    const viewers = [];
    let crash = goLive(first);
    context.after(async () => {
      await Promise.all([crash(), ...viewers.map(({ page }) => page.close())]);
      [edge, core, origin].forEach((server) => server.stop());
    });

    await reaches(2);
    for (const name of Object.keys(players)) viewers.push(await openViewer(name, `${edge.url}/manifest.mpd`));

    if (protocol === "tee:") {
      await context.test("a segment that was fetched half written does not stay so", async () => {
        let file;
        const isCaughtHalfWritten = async () => {
          const number = segments().filter((name) => name.startsWith("chunk-stream0")).length;
          file = videoSegment(number);
          const { length } = await download(`${edge.url}/${file}`);
          await reaches(number + 1);
          return length < read(file).length;
        };
        await eventually(isCaughtHalfWritten, () => "every segment was whole");
        const isWhole = async () => read(file).equals(await download(`${edge.url}/${file}`));
        await eventually(isWhole, () => `the edge still has a part of ${file}`);
      });
    }

    await Promise.all([reaches(8), ...viewers.map(({ plays }) => plays(first, 1))]);
    // Other viewers have filled the caches with the names that the next broadcast begins with.
    for (const file of segments()) await download(`${edge.url}/${file}`);
    const oldStart = startOf(await download(`${edge.url}/manifest.mpd`));
    await crash();
    const oldFiles = new Map(segments().map((file) => [file, read(file)]));
    // A player that lags may ask for an old file that is not overwritten yet, and nginx would give it that too.
    const leftovers = new Set();
    for (const { page } of viewers) {
      page.on("response", (response) => {
        const file = fileOf(response);
        if (oldFiles.get(file)?.equals(read(file))) leftovers.add(response.request());
      });
    }
    crash = goLive(second);

    const recoveries = viewers.map(({ plays }) => plays(second, 4));
    await Promise.allSettled(recoveries);
    for (const [place, viewer] of viewers.entries()) {
      await context.test(`${viewer.name} plays the second broadcast`, () => recoveries[place]);

      await context.test(`${viewer.name} gets nothing of the first after the new manifest`, async () => {
        const received = await segmentsSince(viewer, oldStart);
        const stale = received.filter(({ request, file, body }) => oldFiles.get(file)?.equals(body) && !leftovers.has(request));
        assert.deepEqual([...new Set(stale.map(({ file }) => file))], []);
        const kinds = new Set(received.map(({ file }) => file.match(/^\w+-stream\d/)[0]));
        assert.deepEqual([...kinds].sort(), ["chunk-stream0", "chunk-stream1", "init-stream0", "init-stream1"]);
      });
    }

    await context.test("the players ask only the edge, which tells the present time", async () => {
      for (const { name, exchanges } of viewers) {
        const urls = exchanges.map(({ request }) => new URL(request.url()));
        assert.deepEqual([...new Set(urls.map((url) => url.origin))], [edge.url]);
        assert.ok(urls.some((url) => url.pathname === "/time"), `${name} did not ask for the time`);
      }
      for (let round = 0; round < 2; round++) {
        const [asked, told] = [Date.now(), String(await download(`${edge.url}/time`))];
        assert.ok(Date.parse(told) >= asked, `${told} is past`);
      }
    });
  });
}
