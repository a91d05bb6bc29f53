// The nginx that is on PATH, as an origin of plain files.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";

import { freePort, spawnChild, temporaryFolder } from "./system.js";

/**
 * There is one process, so killing it leaves no worker behind. As root, nginx would give its folders to `nobody`, who
 * does not exist in a user namespace; other users' nginx ignores `user`.
 * @param {string} root
 * @param {number} port
 */
const configuration = (root, port) => `daemon off;
master_process off;
user root;
pid nginx.pid;
error_log stderr notice;
events {}
http {
  access_log off;
  ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ")}
  types { application/dash+xml mpd; video/mp4 m4s; }
  map "$time_iso8601 $msec" $now { "~^(.{19})(.*) [0-9]+([.][0-9]+)$" $1$3$2; }
  server {
    listen 127.0.0.1:${port};
    root "${root}";
    add_header Access-Control-Allow-Origin * always;
    add_header Access-Control-Expose-Headers Date always;
    location = /time { return 200 $now; }
  }
}
`;

/**
 * Serves a folder with CORS headers and none about caching, and the time at `/time`.
 * @param {string} root
 * @returns {Promise<{url: string, stop: () => void}>}
 */
export async function startNginx(root) {
  const [prefix, port] = [temporaryFolder(), await freePort()];
  writeFileSync(join(prefix, "nginx.conf"), configuration(root, port));
  const child = spawnChild("nginx", ["-p", prefix, "-c", "nginx.conf", "-e", "stderr"], "pipe");
  let log = "";
  return new Promise((resolve, reject) => {
    child.once("error", reject).once("close", (status) => reject(new Error(`nginx exited with ${status}:\n${log}`)));
    createInterface(child.stderr).on("line", (line) => {
      log += `${line}\n`;
      // It names its version once it listens.
      if (/\[notice\].* nginx\/\d/.test(line)) resolve({ url: `http://127.0.0.1:${port}`, stop: () => void child.kill("SIGKILL") });
    });
  });
}
