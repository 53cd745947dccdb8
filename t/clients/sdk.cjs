// Signs with the vendors' Node SDKs: one JSON order a line in, one link or Cookie header a line out.
const { readFileSync } = require("node:fs");
const { getSignedCookies, getSignedUrl } = require("@aws-sdk/cloudfront-signer");
const EdgeAuth = require("akamai-edgeauth");
const community = require("aws-cloudfront-sign");

function cloudfront(order) {
  const date = (seconds) => seconds && new Date(seconds * 1000);
  const Condition = { DateLessThan: { "AWS:EpochTime": order.expires } };
  const terms = order.resource
    ? { policy: JSON.stringify({ Statement: [{ Resource: order.resource, Condition }] }) }
    : { dateLessThan: date(order.expires), dateGreaterThan: date(order.start), ipAddress: order.ip };
  const input = {
    ...terms,
    url: order.url,
    keyPairId: order.keyName,
    privateKey: readFileSync(order.keyFile),
    algorithm: order.hash,
  };
  if (!order.cookies) return getSignedUrl(input);
  return Object.entries(getSignedCookies(input)).map((pair) => pair.join("=")).join("; ");
}

function awsCloudfrontSign(order) {
  const options = {
    keypairId: order.keyName,
    privateKeyString: readFileSync(order.keyFile, "utf8"),
    expireTime: order.expires * 1000,
    ipRange: order.ip,
  };
  if (!order.cookies) return community.getSignedUrl(order.url, options);
  return Object.entries(community.getSignedCookies(order.resource ?? order.url, options)).map((pair) => pair.join("=")).join("; ");
}

function akamai(order) {
  const auth = new EdgeAuth({
    key: order.key,
    algorithm: order.hash,
    salt: order.salt,
    ip: order.ip,
    payload: order.data,
    sessionId: order.id,
    startTime: order.start,
    endTime: order.expires,
    escapeEarly: Boolean(order.escapeEarly),
  });
  return order.acl ? auth.generateACLToken(order.acl) : auth.generateURLToken(order.path);
}

for (const line of readFileSync(0, "utf8").trim().split("\n")) {
  console.log({ cloudfront, "aws-cloudfront-sign": awsCloudfrontSign, akamai }[process.argv[2]](JSON.parse(line)));
}
