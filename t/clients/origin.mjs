// origin.mjs PORT ROOT: a packager on loopback, for live playlists and for those with absolute URLs.
//
// A live stream moves on with each reload by its viewer (X-Play), and not with the clock, so a slow
// machine plays it as a fast one does. In files, {origin} stands for X-Origin.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

const [port, root] = process.argv.slice(2);
const SEGMENTS = 4;
const PARTS = 2 * SEGMENTS;
const upTo = (count) => Array.from({ length: count }, (_, index) => index);

// The third answer is the first to name the last segment, and ends the stream.
const isOver = ({ loads }) => loads > 2;
const segmentsFor = (viewer) => upTo(isOver(viewer) ? SEGMENTS : SEGMENTS - 1);

function hls(viewer) {
  const segments = segmentsFor(viewer).map((number) => `#EXTINF:1.0,\n../hls/one-${number}.ts`);
  return ["#EXTM3U", "#EXT-X-TARGETDURATION:1", "#EXT-X-MEDIA-SEQUENCE:0", ...segments, isOver(viewer) ? "#EXT-X-ENDLIST" : ""];
}

// A blocking reload gets the part that it waits for at once.
function lowLatencyHls(viewer, query) {
  const awaited = 2 * Number(query.get("_HLS_msn")) + Number(query.get("_HLS_part") ?? 1) + 1;
  const count = Math.min(PARTS, Math.max(4 + viewer.loads, awaited));
  const part = (number) => `URI="../parts/0-${number + 1}.m4s"`;
  return [
    "#EXTM3U",
    "#EXT-X-VERSION:9",
    "#EXT-X-PLAYLIST-TYPE:EVENT",
    "#EXT-X-TARGETDURATION:1",
    "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5",
    "#EXT-X-PART-INF:PART-TARGET=0.5",
    "#EXT-X-MEDIA-SEQUENCE:0",
    '#EXT-X-MAP:URI="../parts/init-0.mp4"',
    `#EXT-X-PROGRAM-DATE-TIME:${new Date(viewer.since - 2500).toISOString()}`,
    ...upTo(count).flatMap((number) => [
      `#EXT-X-PART:DURATION=0.5,INDEPENDENT=YES,${part(number)}`,
      ...(number % 2 ? ["#EXTINF:1.0,", `../parts/whole-${(number - 1) / 2}.m4s`] : []),
    ]),
    count === PARTS ? "#EXT-X-ENDLIST" : `#EXT-X-PRELOAD-HINT:TYPE=PART,${part(count)}`,
  ];
}

function dash(viewer, location = "") {
  const start = new Date(viewer.since - SEGMENTS * 1000).toISOString();
  const timing = isOver(viewer)
    ? `type="static" mediaPresentationDuration="PT${SEGMENTS}S"`
    : `type="dynamic" availabilityStartTime="${start}" publishTime="${new Date().toISOString()}"
       minimumUpdatePeriod="PT1S" timeShiftBufferDepth="PT1H" suggestedPresentationDelay="PT10M"`;
  return [
    '<?xml version="1.0"?>',
    `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" minBufferTime="PT1S" ${timing}>`,
    location,
    '<Period id="0" start="PT0S"><AdaptationSet id="0" contentType="video" mimeType="video/mp4">',
    '<SegmentTemplate timescale="1000" initialization="../mp4/init-0.mp4" media="../timed/$Bandwidth$/$Time$.m4s">',
    `<SegmentTimeline><S t="0" d="1000" r="${segmentsFor(viewer).length - 1}"/></SegmentTimeline></SegmentTemplate>`,
    '<Representation id="0" bandwidth="20000" codecs="avc1.42c00a" width="64" height="48"/>',
    "</AdaptationSet></Period></MPD>",
  ];
}

const live = {
  "/live/index.m3u8": hls,
  "/live/parts.m3u8": lowLatencyHls,
  "/live/main.mpd": (viewer) => dash(viewer),
  "/live/moving.mpd": (viewer) => dash(viewer, "<Location>{origin}/live/moving.mpd</Location>"),
};
const viewers = new Map();

function playlist({ pathname, searchParams }, play) {
  if (!live[pathname]) return readFileSync(root + pathname, "utf8");
  const viewer = viewers.get(play) ?? { loads: 0, since: Date.now() };
  viewer.loads += 1;
  viewers.set(play, viewer);
  return `${live[pathname](viewer, searchParams).join("\n")}\n`;
}

createServer(({ url, headers }, response) => {
  const parsed = new URL(url, headers["x-origin"]);
  response.setHeader("Content-Type", parsed.pathname.endsWith("mpd") ? "application/dash+xml" : "application/vnd.apple.mpegurl");
  response.end(playlist(parsed, headers["x-play"]).replaceAll("{origin}", headers["x-origin"]));
}).listen(Number(port), "127.0.0.1", () => console.log("listening"));
