// Signs with Google's SDK, offline: one JSON order a line in, one link a line out.

const { readFileSync } = require("node:fs");
const { Storage } = require("@google-cloud/storage");

const ACTIONS = { GET: "read", PUT: "write", DELETE: "delete" };

async function main() {
  for (const line of readFileSync(0, "utf8").trim().split("\n")) {
    const order = JSON.parse(line);
    const storage = new Storage({ projectId: "example", credentials: JSON.parse(readFileSync(order.key, "utf8")) });
    const [link] = await storage.bucket(order.bucket).file(order.name).getSignedUrl({
      version: order.version,
      action: ACTIONS[order.method],
      expires: Date.now() + order.ttl * 1000,
      contentType: order.type,
      responseDisposition: order.disposition,
      extensionHeaders: order.headers,
      queryParams: order.query,
      [order.domain ? "cname" : "host"]: order.endpoint,
    });
    console.log(link);
  }
}

main();
