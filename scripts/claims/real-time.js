// `steady` where the lab cannot go: before stock dash.js, and before a live stream.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { setTimeout } from "node:timers/promises";

import { launch, openPlayerPage } from "../../tests/browser/chromium.js";
import { run, start } from "../../tests/support/riffle.js";
import { estimate, shown, table } from "./tables.js";

const FOLDER = "target/reproduce/titles";
const KBPS = [300, 750, 1500, 3000];
const SECONDS = 60;
const UPSTREAM_KBPS = 5000;
/** The titles that each viewer watches, in about Zipf's proportions. The first two are the warm-up. */
const VIEWERS = [[1, 2, 1, 3, 1, 2], [2, 1, 4, 1, 2, 1], [1, 3, 1, 2, 5, 1], [4, 1, 2, 1, 1, 6], [1, 5, 3, 1, 4, 3]];
const WARM_UP = 2;

/** Filler gives a small picture its bitrate, so that decoding costs little. */
function encode() {
  rmSync(FOLDER, { recursive: true, force: true });
  mkdirSync(`${FOLDER}/1`, { recursive: true });
  const rungs = KBPS.map((kbps, rung) => `-map 0 ${["b", "minrate", "maxrate", "bufsize"].map((key) => `-${key}:v:${rung} ${kbps}k`).join(" ")}`);
  const words = `-v error -f lavfi -i testsrc2=160x90:rate=10 -t ${SECONDS} ${rungs.join(" ")} -c:v libx264 -preset ultrafast -qmin 20
    -x264-params nal-hrd=cbr:keyint=20:scenecut=0 -f dash -seg_duration 2 -use_timeline 0 -adaptation_sets id=0,streams=v`;
  execFileSync("ffmpeg", [...words.split(/\s+/), `${FOLDER}/1/manifest.mpd`]);
  [2, 3, 4, 5, 6].forEach((title) => cpSync(`${FOLDER}/1`, `${FOLDER}/${title}`, { recursive: true }));
}

/** A link to a server, on which connections take turns. @param {string} url */
async function limitedLink(url) {
  let freeAt = 0;
  const relay = createServer(async (client) => {
    const server = connect(Number(new URL(url).port), "127.0.0.1");
    client.setNoDelay().on("error", () => {}).on("close", () => server.destroy()).pipe(server);
    try {
      for await (const chunk of server) {
        for (let sent = 0; sent < chunk.length; sent += 8192) {
          const turn = chunk.subarray(sent, sent + 8192);
          // A late timer must not leave the link idle.
          freeAt = Math.max(freeAt, performance.now() - 5) + (8 * turn.length) / UPSTREAM_KBPS;
          await setTimeout(freeAt - performance.now());
          client.write(turn);
        }
      }
      client.end();
    } catch {
      client.destroy();
    }
  });
  await once(relay.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (relay.address()).port}`;
}

/**
 * Runs in the page: plays a title to its end, and tells what was seen.
 * @param {string} url
 * @returns {Promise<Record<string, number>>}
 */
function watch(url) {
  const [video, player] = [/** @type {HTMLVideoElement} */ (document.querySelector("video")), /** @type {any} */ (window).dashjs.MediaPlayer().create()];
  const began = performance.now();
  /** @type {{at: number, kbps: number}[]} */
  const seen = [];
  let [first, waitingSince, stalled] = [0, 0, 0];
  player.on("qualityChangeRendered", (/** @type {any} */ event) => seen.push({ at: video.currentTime, kbps: event.newRepresentation.bandwidth / 1000 }));
  video.onwaiting = () => (waitingSince = first && performance.now());
  video.onplaying = () => {
    stalled += waitingSince && performance.now() - waitingSince;
    [first, waitingSince] = [first || performance.now(), 0];
  };
  player.initialize(video, url, true);
  return new Promise((resolve, reject) => {
    player.on("error", (/** @type {any} */ event) => reject(new Error(JSON.stringify(event.error))));
    player.on("playbackEnded", () => {
      const bits = seen.reduce((sum, { at, kbps }, place) => sum + kbps * ((seen[place + 1]?.at ?? video.duration) - (place && at)), 0);
      const steps = seen.slice(1).map(({ kbps }, place) => kbps - seen[place].kbps).filter(Boolean);
      resolve({ kbps: bits / video.duration, switches: steps.length, falls: steps.filter((step) => step < 0).length, stalled: stalled / 1000, startup: (first - began) / 1000 });
    });
  });
}

/** @param {import("playwright-core").Browser} browser @param {string} origin @param {string} policy */
async function inBrowsers(browser, origin, policy) {
  const proxy = await start("proxy", "--upstream", await limitedLink(origin), "--policy", policy, "--capacity", "48MiB");
  const viewer = async (/** @type {number[]} */ titles, /** @type {number} */ place) => {
    await setTimeout((1000 * SECONDS * place) / VIEWERS.length);
    const viewings = [];
    for (const title of titles) {
      // On loopback they all have one address, so something else has to tell them apart.
      const { page } = await openPlayerPage(browser, "node_modules/dashjs/dist/modern/umd/dash.all.min.js", `Mozilla/5.0 Chrome/150.0 (viewer ${place})`);
      viewings.push(await page.evaluate(watch, `${proxy.url}/${title}/manifest.mpd`));
      await page.close();
    }
    return viewings.slice(WARM_UP);
  };
  const viewings = (await Promise.all(VIEWERS.map(viewer))).flat();
  proxy.stop();
  const cell = (/** @type {string} */ name) => shown(estimate(viewings.map((viewing) => viewing[name])), name === "kbps" ? 0 : 2);
  return [`\`${policy}\``, ...["kbps", "switches", "falls", "stalled", "startup"].map(cell)];
}

export async function dashJs() {
  encode();
  const [origin, browser] = [await start("origin", "--dir", FOLDER), await launch()];
  const rows = await Promise.all(["lru", "steady"].map((policy) => inBrowsers(browser, origin.url, policy)));
  await browser.close();
  origin.stop();
  return `
Stock dash.js in Chromium, with its default settings. Five viewers each watch six titles of a minute, in rungs of 0.3, 0.75,
1.5 and 3 Mbit/s, through one proxy of 48 MiB whose upstream link has ${UPSTREAM_KBPS / 1000} Mbit/s. The figures are of the picture as shown,
over the last four titles of each viewer, in one run. These viewings share a link and a cache, so whole runs differ by more
than the intervals suggest: one run does not settle which policy switches less.

${table(["", "Bitrate (kbit/s)", "Switches", "Switches down", "Stalled (s)", "Start-up (s)"], rows)}
`;
}

export async function live() {
  const origin = await start("origin", "--synthetic", "--live", "--titles", "3", "--segment-duration", "2s", "--bitrates", KBPS.map((kbps) => `${kbps}k`).join(","));
  const row = async (/** @type {string} */ policy) => {
    const proxy = await start("proxy", "--upstream", await limitedLink(origin.url), "--policy", policy, "--capacity", "16MiB");
    const urls = [1, 1, 1, 2].map((title) => `${proxy.url}/title-${title}/manifest.mpd`);
    const [result] = JSON.parse(await run("play", ...urls, "--players", "12", "--abr", "festive", "--rate", "3M", "--duration", "120s", "--seed", "1", "--json")).results;
    proxy.stop();
    return [`\`${policy}\``, result.bitrate_kbps.toFixed(0), ...["switches", "rebuffer_percent", "origin_byte_percent"].map((name) => result[name].toFixed(2))];
  };
  const rows = await Promise.all(["lru", "lfu", "steady"].map(row));
  origin.stop();
  return `
Twelve FESTIVE players on lines of 3 Mbit/s watch two live channels for two minutes, through one proxy of 16 MiB behind the
same link. One run.

${table(["", "Bitrate (kbit/s)", "Switches", "Stalled (%)", "Bytes from the origin (%)"], rows)}
`;
}
