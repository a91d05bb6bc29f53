#!/usr/bin/env python3
"""Prints, as JSON, the percentage of bytes that each of libCacheSim's policies misses on a CSV log.

The log needs the columns `url`, `bytes` and a time in seconds (`time_s` or `time`). In a `segments.csv`, `time_s` is
when a segment had arrived, so a request is dated `download_s` earlier, as `riffle analyze` dates it. An object has the
size of its largest transfer. A policy that libCacheSim cannot run on the log is null.

libCacheSim (`pip install libcachesim`) is under the GPL. It is only run, by this script, and is no part of Riffle.
"""

import argparse
import csv
import json
import multiprocessing
import os
import struct
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import libcachesim

POLICIES = "LRU,LFU,ARC,S3FIFO,Sieve,WTinyLFU,LIRS,LHD,GDSF,TwoQ,SLRU,LeCaR,Cacheus,Hyperbolic,Belady"
# libCacheSim's "oracleGeneral" record: seconds, object, size, and the place of the object's next request or -1.
RECORD = struct.Struct("<IQIq")
# WTinyLFU's sketch takes some 50 bytes for each byte of capacity. Above this capacity, it gets sizes in a larger unit.
MAX_SKETCHED = 1 << 23


class Request(NamedTuple):
    seconds: float
    url: str
    size: int


class Missed(NamedTuple):
    requests: float
    bytes: float


def read_log(path: Path, run: str | None) -> list[Request]:
    """The requests of one run, in order of time."""
    requests = []
    with path.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            if run is None:
                run = row.get("run")
            if row.get("run") != run or not row["url"] or int(row["bytes"]) == 0:
                continue
            seconds = float(row.get("time_s") or row["time"]) - float(row.get("download_s") or 0)
            requests.append(Request(round(seconds, 6), row["url"], int(row["bytes"])))
    return sorted(requests, key=lambda request: request.seconds)


def records(requests: list[Request], unit: int) -> list[bytes]:
    sizes: dict[str, int] = {}
    for request in requests:
        sizes[request.url] = max(request.size, sizes.get(request.url, 0))
    objects = {url: number for number, url in enumerate(sizes, 1)}
    next_place: dict[str, int] = {}
    packed = []
    for place in range(len(requests), 0, -1):
        seconds, url, _ = requests[place - 1]
        elapsed = int(seconds - requests[0].seconds)
        size = max(round(sizes[url] / unit), 1)
        packed.append(RECORD.pack(elapsed, objects[url], size, next_place.get(url, -1)))
        next_place[url] = place
    return packed[::-1]


def write_traces(requests: list[Request], warm: int, unit: int, folder: str) -> list[Path]:
    """A file with the first `warm` requests, if there are any, and a file with the rest."""
    packed = records(requests, unit)
    traces = []
    for name, part in [("warm-up", packed[:warm]), ("counted", packed[warm:])]:
        if part:
            traces.append(Path(folder, f"{name}-{unit}"))
            traces[-1].write_bytes(b"".join(part))
    return traces


def replay(policy: str, capacity: int, objects: int, traces: list[Path], answer: Connection) -> None:
    """Plays the traces through one cache, and sends what the last of them missed."""
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    cache = getattr(libcachesim, policy)(capacity, hashpower=max(objects.bit_length(), 16))
    for trace in traces:
        reader = libcachesim.TraceReader(str(trace), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        missed = Missed(*cache.process_trace(reader))
    answer.send(missed)


def replay_apart(policy: str, capacity: int, objects: int, traces: list[Path], timeout: float) -> Missed | None:
    """Some policies abort or hang on some sizes, so each gets a process of its own."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=replay, args=(policy, capacity, objects, traces, sender))
    child.start()
    sender.close()
    try:
        return Missed(*receiver.recv()) if receiver.poll(timeout) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("log", type=Path)
    parser.add_argument("capacity", type=int, help="in bytes")
    parser.add_argument("--warm-up", type=float, default=0, help="seconds after the first request that are not counted")
    parser.add_argument("--policy", default=POLICIES, help="libCacheSim's names, separated by commas")
    parser.add_argument("--run", help="which run of a segments.csv to read (default: the first)")
    parser.add_argument("--requests", action="store_true", help="print the percentage of requests instead of bytes")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each policy")
    flags = parser.parse_args()

    requests = read_log(flags.log, flags.run)
    warm = sum(request.seconds < requests[0].seconds + flags.warm_up for request in requests)
    if warm == len(requests):
        parser.error(f"{flags.log} has no request to count")
    objects = len({request.url for request in requests})
    percent: dict[str, float | None] = {}
    with tempfile.TemporaryDirectory() as folder:
        traces: dict[int, list[Path]] = {}
        for policy in flags.policy.split(","):
            unit = 1 + flags.capacity // MAX_SKETCHED if policy == "WTinyLFU" else 1
            if unit not in traces:
                traces[unit] = write_traces(requests, warm, unit, folder)
            missed = replay_apart(policy, flags.capacity // unit, objects, traces[unit], flags.timeout)
            percent[policy] = None
            if missed is not None:
                percent[policy] = round(100 * (missed.requests if flags.requests else missed.bytes), 6)
    print(json.dumps(percent))


if __name__ == "__main__":
    main()
