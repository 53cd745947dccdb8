// npm's @eyevinn/cat: one JSON order a line in, one answer a line out. An order has claims to sign,
// or a token to validate for a URL.
const { readFileSync } = require("node:fs");
const { CAT } = require("@eyevinn/cat");

async function answer({ secret, claims, token, url, expectCwtTag = true }) {
  const cat = new CAT({ keys: { k1: Buffer.from(secret) }, expectCwtTag });
  if (claims) return cat.generateFromJson(claims, { type: "mac", alg: "HS256", kid: "k1" });
  const result = await cat.validate(token, "mac", { issuer: "shop", url: new URL(url) });
  return result.error ? result.error.message : "valid";
}

(async () => {
  const orders = readFileSync(0, "utf8").trim().split("\n").map((line) => JSON.parse(line));
  console.log((await Promise.all(orders.map(answer))).join("\n"));
})();
