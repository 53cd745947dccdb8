// Signs with Azure's JavaScript SDKs, offline: one JSON order a line in, one link a line out.

const { readFileSync } = require("node:fs");
const blob = require("@azure/storage-blob");
const lake = require("@azure/storage-file-datalake");

function token(order) {
  const values = {
    version: order.sv,
    permissions: order.sp,
    expiresOn: new Date(order.expiry * 1000),
    startsOn: order.start && new Date(order.start * 1000),
    ...order.node,
  };
  if (order.kind === "directory" || order.kind === "file") {
    const isDirectory = order.kind === "directory";
    return lake.generateDataLakeSASQueryParameters(
      { ...values, fileSystemName: order.container, pathName: isDirectory ? order.directory : order.name, isDirectory },
      new lake.StorageSharedKeyCredential(order.account, order.key),
    );
  }
  return blob.generateBlobSASQueryParameters(
    { ...values, containerName: order.container, blobName: order.kind === "container" ? undefined : order.name },
    new blob.StorageSharedKeyCredential(order.account, order.key),
  );
}

for (const line of readFileSync(0, "utf8").trim().split("\n")) {
  const order = JSON.parse(line);
  const container = new blob.ContainerClient(`${order.endpoint}/${order.container}`, new blob.AnonymousCredential());
  console.log(`${container.getBlobClient(order.name).url}?${token(order)}`);
}
