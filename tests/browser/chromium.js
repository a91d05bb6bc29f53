import { once } from "node:events";
import { existsSync } from "node:fs";
import { createServer } from "node:http";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";

import { chromium } from "playwright-core";

/**
 * Starts the Chromium that CHROMIUM names, or the one on PATH. It can resolve no host name.
 * @returns {Promise<import("playwright-core").Browser>}
 */
export function launch() {
  const candidates = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? candidates.find((path) => existsSync(path)),
    args: [
      "--autoplay-policy=no-user-gesture-required",
      "--disable-gpu",
      "--disable-quic",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
}

/** @param {string} path */
export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/**
 * A page with a video element and a player's script, and the errors that it goes on to log. It is on another origin
 * than the content, as it is in practice.
 * @param {import("playwright-core").Browser} browser
 * @param {string} script
 * @param {string} [userAgent]
 */
export async function openPlayerPage(browser, script, userAgent) {
  const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("<video autoplay></video>"));
  await once(site.listen(0, "127.0.0.1"), "listening");
  const page = await browser.newPage({ userAgent });
  /** @type {string[]} */
  const errors = [];
  page.on("close", () => site.close());
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  await page.goto(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (site.address()).port}/`);
  await page.addScriptTag({ path: inProject(script) });
  return { page, errors };
}

/**
 * The stock players. Each `attach` runs in the page, gives the player settings in its own form, logs its errors and
 * leaves it in `window.player`.
 */
export const players = {
  "dash.js": {
    script: "node_modules/dashjs/dist/modern/umd/dash.all.min.js",
    /** @param {{url: string, settings: object}} source */
    attach({ url, settings }) {
      const page = /** @type {any} */ (window);
      const player = (page.player = page.dashjs.MediaPlayer().create());
      player.updateSettings(settings);
      player.on("error", (/** @type {{error: object}} */ event) => console.error(JSON.stringify(event.error)));
      player.initialize(document.querySelector("video"), url, true);
    },
  },
  Shaka: {
    script: "node_modules/shaka-player/dist/shaka-player.compiled.js",
    /** @param {{url: string, settings: object}} source */
    async attach({ url, settings }) {
      const page = /** @type {any} */ (window);
      const player = (page.player = new page.shaka.Player());
      player.configure(settings);
      player.addEventListener("error", (/** @type {{detail: object}} */ event) => console.error(JSON.stringify(event.detail)));
      await player.attach(document.querySelector("video"));
      await player.load(url);
    },
  },
};
