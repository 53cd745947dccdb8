// Sends a File, as from <input type="file">, to a link that your application signed.
//
// Throws an Error whose message is "too_large", "out_of_scope" (the wrong type or path), "used_up",
// "expired" or the HTTP status. After a failed upload, the link can be tried again.

export async function upload(file, link) {
  // The browser takes Content-Type from the file.
  const response = await fetch(link, { method: "PUT", body: file });
  if (response.status === 413) throw new Error("too_large");
  if (!response.ok) throw new Error(response.headers.get("X-Refusal") ?? response.status);
}
