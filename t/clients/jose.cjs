// npm's jose: one JSON order a line in, one token a line out. An order's key is a file.
const { createPrivateKey } = require("node:crypto");
const { readFileSync } = require("node:fs");

import(require.resolve("jose")).then(async ({ SignJWT }) => {
  for (const line of readFileSync(0, "utf8").trim().split("\n")) {
    const { key, alg, header, claims } = JSON.parse(line);
    const material = alg.startsWith("HS") ? readFileSync(key) : createPrivateKey(readFileSync(key));
    console.log(await new SignJWT(claims).setProtectedHeader({ ...header, alg }).sign(material));
  }
});
