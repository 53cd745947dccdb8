// Presigns with AWS's JavaScript SDK, offline: one JSON order a line in, one link a line out.

const { readFileSync } = require("node:fs");
const s3 = require("@aws-sdk/client-s3");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

const commands = { GET: s3.GetObjectCommand, HEAD: s3.HeadObjectCommand, PUT: s3.PutObjectCommand };

function presign(order) {
  const client = new s3.S3Client({
    region: order.region,
    endpoint: order.endpoint,
    forcePathStyle: order.style === "path",
    credentials: { accessKeyId: order.id, secretAccessKey: order.secret, sessionToken: order.token },
  });
  const { params } = order;
  if (params.ResponseExpires) params.ResponseExpires = new Date(params.ResponseExpires);
  return getSignedUrl(client, new commands[order.method](params), {
    expiresIn: order.ttl,
    signingDate: order.date && new Date(order.date * 1000),
    signableHeaders: new Set(order.headers),
    unhoistableHeaders: new Set(order.headers),
  });
}

const orders = readFileSync(0, "utf8").trim().split("\n");
Promise.all(orders.map((line) => presign(JSON.parse(line)))).then((links) => console.log(links.join("\n")));
