// Gets links with fetch: a URL, a tab and a Cookie header on each line in, a status on each line out.
import { readFileSync } from "node:fs";

for (const line of readFileSync(0, "utf8").trim().split("\n")) {
  const [url, cookie = ""] = line.split("\t");
  const response = await fetch(url, { headers: { cookie } });
  await response.arrayBuffer();
  console.log(response.status);
}
